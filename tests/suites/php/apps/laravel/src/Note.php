<?php

declare(strict_types=1);

namespace App;

use Illuminate\Database\Eloquent\Model;

final class Note extends Model
{
    public $timestamps = false;
    protected $guarded = [];

    public static function add(string $body): self
    {
        return self::create(['id' => self::count() + 1, 'body' => $body]);
    }
}
