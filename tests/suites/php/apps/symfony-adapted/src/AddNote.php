<?php

declare(strict_types=1);

namespace App;

final class AddNote
{
    public function __construct(public string $body)
    {
    }
}
