<?php

declare(strict_types=1);

namespace Tenantry;

/** Tenant data was touched while no tenant was current. */
final class NoTenant extends \LogicException
{
    public function __construct()
    {
        parent::__construct(
            'No tenant: tenant data was touched outside a tenant\'s request or job. '
            . 'Use a tenant\'s host, `tenantry run`, or Tenancy::run().'
        );
    }
}
