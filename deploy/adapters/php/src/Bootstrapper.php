<?php

declare(strict_types=1);

namespace Tenantry;

use Closure;

/** Points one part of the app at a tenant. */
interface Bootstrapper
{
    /**
     * Switches to the context, or to no tenant for null. If it throws, it must have changed nothing.
     *
     * @return Closure(): void Undoes the switch. The previous context is current again when it is called.
     */
    public function boot(?Context $context): Closure;
}
