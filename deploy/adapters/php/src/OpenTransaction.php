<?php

declare(strict_types=1);

namespace Tenantry;

/** A change of tenant was refused, because closing the connection would lose a transaction. */
final class OpenTransaction extends \LogicException
{
    public function __construct()
    {
        parent::__construct('Cannot change tenant inside a database transaction. Commit or roll back first.');
    }
}
