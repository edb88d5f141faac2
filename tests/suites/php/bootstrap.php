<?php

declare(strict_types=1);

spl_autoload_register(function (string $class): void {
    $folders = [
        'Tenantry\\Harness\\' => __DIR__ . '/harness/',
        'Tenantry\\Cases\\' => __DIR__ . '/cases/',
        'Tenantry\\' => __DIR__ . '/../../../deploy/adapters/php/src/',
    ];
    foreach ($folders as $prefix => $folder) {
        if (str_starts_with($class, $prefix)) {
            require $folder . strtr(substr($class, strlen($prefix)), '\\', '/') . '.php';

            return;
        }
    }
});
