<?php

declare(strict_types=1);

namespace App;

use Illuminate\Foundation\Exceptions\Handler;

final class ExceptionHandler extends Handler
{
    public function render($request, \Throwable $e)
    {
        $status = $this->isHttpException($e) ? $e->getStatusCode() : 500;

        return response()->json(['error' => $e::class, 'message' => $e->getMessage()], $status);
    }
}
