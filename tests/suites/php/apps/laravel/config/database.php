<?php

declare(strict_types=1);

return [
    'default' => 'pgsql',
    'migrations' => 'migrations',
    'connections' => [
        'pgsql' => ['driver' => 'pgsql', 'url' => env('DATABASE_URL'), 'charset' => 'utf8', 'schema' => 'public'],
    ],
    'redis' => ['client' => 'phpredis', 'default' => ['url' => env('REDIS_URL')]],
];
