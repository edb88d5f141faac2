<?php

declare(strict_types=1);

namespace Tenantry;

/** A context that must not be acted on. The message never quotes a value. */
final class InvalidContext extends \RuntimeException
{
}
