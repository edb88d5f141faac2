<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Closure;
use Tenantry\Bootstrapper;
use Tenantry\Context;
use Tenantry\Tenancy;

/** Starts each tenant with an empty session, whose handler uses that tenant's cache prefix or database. */
final class SessionBootstrapper implements Bootstrapper, Installs
{
    private ?string $central = null;

    public function __construct(private readonly Tenancy $tenancy, private readonly CacheBootstrapper $cache)
    {
    }

    public function install(): void
    {
        $this->central = config('session.connection');
    }

    public function boot(?Context $context): Closure
    {
        $inTenantDatabase = $context !== null
            && config('session.driver') === 'database'
            && config('database.default') === DatabaseBootstrapper::CONNECTION;

        return Swap::apply(
            ['session.connection' => $inTenantDatabase ? DatabaseBootstrapper::CONNECTION : $this->central],
            static fn (): array => app('session')->getDrivers(),
            $this->blankSession(...),
        );
    }

    /** @return array<string, mixed> */
    private function blankSession(string $driver): array
    {
        // The handler copies a cache store, and on the way out the cache is still the departing tenant's.
        $undo = $this->cache->boot($this->tenancy->current());
        try {
            return Swap::read((fn (): object => $this->createDriver($driver))->call(app('session')));
        } finally {
            $undo();
        }
    }
}
