<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\Messenger\Stamp\StampInterface;

/** Names the tenant that a message is for, or null for none. */
final class TenantStamp implements StampInterface
{
    public function __construct(public readonly ?string $id)
    {
    }
}
