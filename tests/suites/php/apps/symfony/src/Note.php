<?php

declare(strict_types=1);

namespace App;

use Doctrine\ORM\Mapping as ORM;

#[ORM\Entity, ORM\Table(name: 'notes')]
class Note
{
    public function __construct(#[ORM\Id, ORM\Column] public int $id, #[ORM\Column] public string $body)
    {
    }
}
