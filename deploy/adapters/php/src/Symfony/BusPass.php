<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\DependencyInjection\Compiler\CompilerPassInterface;
use Symfony\Component\DependencyInjection\ContainerBuilder;
use Symfony\Component\DependencyInjection\Reference;
use Tenantry\ContextClient;
use Tenantry\Tenancy;

/** Adds the Messenger middleware to every bus, since a bus without it would lose the tenant. */
final class BusPass implements CompilerPassInterface
{
    public function process(ContainerBuilder $container): void
    {
        foreach (array_keys($container->findTaggedServiceIds('messenger.bus')) as $bus) {
            if (!$container->hasParameter("$bus.middleware")) {
                continue;
            }
            $stack = [$this->middleware($container, 'first')];
            foreach ($container->getParameter("$bus.middleware") as $entry) {
                $stack[] = $entry;
                // A held message resumes from here, in the context of the message that it waited for.
                if ($entry['id'] === 'dispatch_after_current_bus') {
                    $stack[] = $this->middleware($container, 'resumed');
                }
            }
            $container->setParameter("$bus.middleware", $stack);
        }
    }

    /** @return array{id: string} Messenger keeps only one entry for each service id. */
    private function middleware(ContainerBuilder $container, string $place): array
    {
        $container->register("tenantry.messenger.$place", MessengerMiddleware::class)
            ->setArguments([new Reference(Tenancy::class), new Reference(ContextClient::class)]);

        return ['id' => "tenantry.messenger.$place"];
    }
}
