<?php

declare(strict_types=1);

namespace App;

use Illuminate\Support\ServiceProvider;

final class RouteProvider extends ServiceProvider
{
    public function boot(): void
    {
        foreach (glob(base_path('routes/*.php')) as $file) {
            require $file;
        }
    }
}
