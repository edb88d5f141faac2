<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Closure;
use Tenantry\Bootstrapper;
use Tenantry\Context;

/** Makes the guards forget their user, who belongs to another tenant. */
final class AuthBootstrapper implements Bootstrapper
{
    private const BLANK = ['user' => null, 'loggedOut' => false, 'viaRemember' => false, 'recallAttempted' => false];

    public function boot(?Context $context): Closure
    {
        $guards = static fn (): array => Swap::read(app('auth'))['guards'];

        return Swap::apply(
            [],
            $guards,
            static fn (string $name): array => array_intersect_key(self::BLANK, Swap::read($guards()[$name])),
        );
    }
}
