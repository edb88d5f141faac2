<?php

declare(strict_types=1);

$kernel = require __DIR__ . '/bootstrap.php';

return function ($request, $send) use ($kernel) {
    $send($response = $kernel->handle($request));
    $kernel->terminate($request, $response);
};
