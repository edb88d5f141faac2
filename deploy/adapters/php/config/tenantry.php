<?php

declare(strict_types=1);

return [
    // The proxy's [signing] keys. With none, the headers are believed as they come.
    'keys' => [env('TENANTRY_SIGNING_KEY')],

    // Where queue workers fetch a job's context.
    'admin_url' => env('TENANTRY_ADMIN_URL'),
    'admin_token' => env('TENANTRY_ADMIN_TOKEN'),

    // The disks that hold tenants' files.
    'disks' => ['local', 'public'],

    // Booted in this order and undone in reverse.
    'bootstrappers' => [
        Tenantry\Laravel\DatabaseBootstrapper::class,
        Tenantry\Laravel\CacheBootstrapper::class,
        Tenantry\Laravel\StorageBootstrapper::class,
        Tenantry\Laravel\SessionBootstrapper::class,
        Tenantry\Laravel\AuthBootstrapper::class,
    ],
];
