<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

/** A bootstrapper that prepares the app once. */
interface Installs
{
    /** Runs before providers boot. It may meet config that it wrote itself, kept by `config:cache`. */
    public function install(): void;
}
