<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\EventDispatcher\EventSubscriberInterface;
use Symfony\Component\HttpKernel\Event\RequestEvent;
use Symfony\Component\HttpKernel\Exception\AccessDeniedHttpException;
use Symfony\Component\HttpKernel\KernelEvents;
use Tenantry\Context;
use Tenantry\InvalidContext;
use Tenantry\RequestHeaders;
use Tenantry\Scope;
use Tenantry\Tenancy;
use Tenantry\Verifier;

/** Keeps a request's tenant current from the first listener to the last, and a command's until it exits. */
final class TenantListener implements EventSubscriberInterface
{
    private const FIRST = 8192;
    private const LAST = -8192;

    private ?Scope $scope = null;
    private bool $commandStarted = false;

    public function __construct(private readonly Tenancy $tenancy, private readonly Verifier $verifier)
    {
    }

    /** @return array<string, array{string, int}> */
    public static function getSubscribedEvents(): array
    {
        return [
            KernelEvents::REQUEST => ['onRequest', self::FIRST],
            KernelEvents::TERMINATE => ['onTerminate', self::LAST],
            'console.command' => ['onCommand', self::FIRST],
        ];
    }

    public function onRequest(RequestEvent $event): void
    {
        if (!$event->isMainRequest()) {
            return;
        }
        // Still open if an error escaped the kernel, which then sends no further event.
        $this->scope?->close();
        try {
            $context = $this->verifier->verify(RequestHeaders::take($event->getRequest()));
        } catch (InvalidContext $error) {
            throw new AccessDeniedHttpException($error->getMessage(), $error);
        }
        $this->scope = $this->tenancy->enter($context);
    }

    public function onTerminate(): void
    {
        $this->scope?->close();
    }

    public function onCommand(): void
    {
        // A command that a job or another command starts stays in that one's context.
        if (!$this->commandStarted && $this->tenancy->current() === null) {
            $this->tenancy->enter(Context::fromEnvironment());
        }
        $this->commandStarted = true;
    }
}
