<?php

declare(strict_types=1);

namespace Tenantry;

use Closure;

/** A stay in a context. */
final class Scope
{
    /** @param ?Closure(): void $leave */
    public function __construct(private ?Closure $leave = null)
    {
    }

    /** Restores what was there before. A second call does nothing. */
    public function close(): void
    {
        [$leave, $this->leave] = [$this->leave, null];
        $leave?->__invoke();
    }
}
