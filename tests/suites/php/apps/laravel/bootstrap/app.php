<?php

declare(strict_types=1);

use Illuminate\Contracts;

require_once 'Illuminate/autoload.php';
require_once __DIR__ . '/../vendor/autoload.php';

$app = new Illuminate\Foundation\Application(dirname(__DIR__));
$app->singleton(Contracts\Http\Kernel::class, App\HttpKernel::class);
$app->singleton(Contracts\Console\Kernel::class, Illuminate\Foundation\Console\Kernel::class);
$app->singleton(Contracts\Debug\ExceptionHandler::class, App\ExceptionHandler::class);

return $app;
