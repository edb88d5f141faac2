<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\Messenger\Envelope;
use Symfony\Component\Messenger\Middleware\MiddlewareInterface;
use Symfony\Component\Messenger\Middleware\StackInterface;
use Symfony\Component\Messenger\Stamp\AckStamp;
use Symfony\Component\Messenger\Stamp\ReceivedStamp;
use Tenantry\ContextClient;
use Tenantry\Tenancy;

/** Stamps a message with the tenant's id, and handles it in the context that the tenant has by then. */
final class MessengerMiddleware implements MiddlewareInterface
{
    public function __construct(private readonly Tenancy $tenancy, private readonly ContextClient $client)
    {
    }

    public function handle(Envelope $envelope, StackInterface $stack): Envelope
    {
        $current = $this->tenancy->current()?->id;
        $stamp = $envelope->last(TenantStamp::class);
        if ($stamp === null) {
            $stamp = new TenantStamp($envelope->last(ReceivedStamp::class) === null ? $current : null);
            $envelope = $envelope->with($stamp);
        }
        // With this stamp a batch handler would collect several tenants' messages and handle them as one.
        $envelope = $envelope->withoutAll(AckStamp::class);
        $next = static fn (): Envelope => $stack->next()->handle($envelope, $stack);
        if ($stamp->id === $current) {
            return $next();
        }

        return $this->tenancy->run($stamp->id === null ? null : $this->client->fetch($stamp->id), $next);
    }
}
