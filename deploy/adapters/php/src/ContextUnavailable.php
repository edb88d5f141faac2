<?php

declare(strict_types=1);

namespace Tenantry;

/** The admin listener gave no context for a tenant. */
final class ContextUnavailable extends \RuntimeException
{
    /** @param string $reason The proxy's refusal code, such as `tenant_suspended`, or `unreachable`. */
    public function __construct(string $tenant, public readonly string $reason, string $advice = '')
    {
        parent::__construct(rtrim("No context for tenant \"$tenant\": $reason. $advice"));
    }
}
