<?php

declare(strict_types=1);

return [
    'default' => 'local',
    'disks' => [
        'local' => ['driver' => 'local', 'root' => storage_path('app/' . env('FILES_PREFIX'))],
        'public' => ['driver' => 'local', 'root' => storage_path('public'), 'url' => '/storage'],
    ],
];
