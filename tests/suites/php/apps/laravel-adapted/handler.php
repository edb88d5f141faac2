<?php

declare(strict_types=1);

use Illuminate\Contracts\Http\Kernel;
use Illuminate\Http\Request;

$kernel = (require __DIR__ . '/bootstrap/app.php')->make(Kernel::class);

return function ($base, $send) use ($kernel) {
    $send($response = $kernel->handle($request = Request::createFromBase($base)));
    $kernel->terminate($request, $response);
};
