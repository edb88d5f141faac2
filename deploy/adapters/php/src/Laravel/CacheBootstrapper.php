<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Closure;
use Tenantry\Bootstrapper;
use Tenantry\Context;

/** Gives every cache store the tenant's prefix, and file stores a folder for it. */
final class CacheBootstrapper implements Bootstrapper
{
    public function boot(?Context $context): Closure
    {
        $stores = [];
        foreach (config('cache.stores', []) as $name => $store) {
            $central = $store['central'] ?? $store;
            $stores[$name] = $context === null ? $central : self::prefixed($central, $context->cachePrefix());
        }

        return Swap::apply(
            ['cache.stores' => $stores],
            static fn (): array => Swap::read(app('cache'))['stores'],
            static fn (string $name): array => [
                'store' => (fn (): object => $this->resolve($name)->getStore())->call(app('cache')),
            ],
        );
    }

    /**
     * @param array<string, mixed> $central
     * @return array<string, mixed> It keeps the central settings, for a nested change of tenant to start from.
     */
    private static function prefixed(array $central, string $prefix): array
    {
        $store = ['prefix' => $prefix, 'central' => $central] + $central;
        foreach (['path', 'lock_path'] as $key) {
            if (isset($store[$key])) {
                $store[$key] .= '/tenant-' . rawurlencode($prefix);
            }
        }

        return $store;
    }
}
