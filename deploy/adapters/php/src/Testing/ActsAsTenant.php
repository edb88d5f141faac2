<?php

declare(strict_types=1);

namespace Tenantry\Testing;

use Tenantry\Tenancy;

/** For Laravel's TestCase: runs the rest of a test, and the requests it makes, as a tenant. */
trait ActsAsTenant
{
    /** @param array<string, string> $values By header name without `X-Tenant-`, such as `db-dsn`. */
    protected function actingAsTenant(string $id, array $values = []): static
    {
        $tenant = new FakeTenant($id, $values, $this->app['config']['tenantry.keys'][0] ?? null);
        $this->app->make(Tenancy::class)->enter($tenant->context);
        $this->defaultHeaders = $tenant->headers + array_filter(
            $this->defaultHeaders,
            static fn (string $name): bool => stripos($name, 'x-tenant-') !== 0,
            ARRAY_FILTER_USE_KEY,
        );

        return $this;
    }
}
