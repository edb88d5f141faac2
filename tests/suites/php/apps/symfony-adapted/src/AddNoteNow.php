<?php

declare(strict_types=1);

namespace App;

/** Routed to no transport. */
final class AddNoteNow
{
    public function __construct(public string $body)
    {
    }
}
