<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Tenantry\NoTenant;

/** Stands in for a tenant disk's driver while there is no tenant. */
final class ClosedDisk
{
    /** @param array<mixed> $arguments */
    public function __call(string $method, array $arguments): never
    {
        throw new NoTenant();
    }
}
