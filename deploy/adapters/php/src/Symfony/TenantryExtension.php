<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\DependencyInjection\Argument\TaggedIteratorArgument;
use Symfony\Component\DependencyInjection\ContainerBuilder;
use Symfony\Component\DependencyInjection\Extension\Extension;
use Symfony\Component\DependencyInjection\Reference;
use Tenantry\Bootstrapper;
use Tenantry\ContextClient;
use Tenantry\Tenancy;
use Tenantry\Verifier;

/** Defines the adapter's services. */
final class TenantryExtension extends Extension
{
    private const BOOTSTRAPPER = 'tenantry.bootstrapper';

    /** @param array<array<string, mixed>> $configs */
    public function load(array $configs, ContainerBuilder $container): void
    {
        $config = $this->processConfiguration(new Configuration(), $configs);
        $tenancy = new Reference(Tenancy::class);
        $verifier = new Reference(Verifier::class);

        $container->registerForAutoconfiguration(Bootstrapper::class)->addTag(self::BOOTSTRAPPER);
        $container->register(Tenancy::class)
            ->setArguments([new TaggedIteratorArgument(self::BOOTSTRAPPER)])
            ->setPublic(true);
        $container->register(Verifier::class)->setArguments([$config['keys']]);
        $container->register(ContextClient::class)
            ->setArguments([$config['admin_url'], $config['admin_token'], $verifier]);
        $container->register(TenantListener::class)
            ->setArguments([$tenancy, $verifier])
            ->addTag('kernel.event_subscriber');

        foreach ($config['cache_pools'] as $pool) {
            $container->register("tenantry.$pool", TenantCache::class)
                ->setDecoratedService($pool)
                ->setArguments([new Reference("tenantry.$pool.inner"), $tenancy]);
        }

        // A `doctrine.middleware` tag that names no connection would apply to all of them.
        if ($config['connections'] !== []) {
            $middleware = $container->register(DbalMiddleware::class)->setArguments([$tenancy]);
            foreach ($config['connections'] as $name) {
                $middleware->addTag('doctrine.middleware', ['connection' => $name]);
            }
            $container->register(DoctrineBootstrapper::class)
                ->setArguments([new Reference('doctrine'), $config['connections'], $tenancy])
                ->addTag(self::BOOTSTRAPPER, ['priority' => 100]);
        }
    }
}
