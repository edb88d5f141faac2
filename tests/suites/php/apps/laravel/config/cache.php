<?php

declare(strict_types=1);

return [
    'default' => env('CACHE_DRIVER'),
    'prefix' => env('CACHE_PREFIX', 'laravel_cache'),
    'stores' => [
        'redis' => ['driver' => 'redis', 'connection' => 'default'],
        'file' => ['driver' => 'file', 'path' => storage_path('framework/cache')],
        'database' => ['driver' => 'database', 'table' => 'cache', 'connection' => null],
    ],
];
