<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Illuminate\Database\Connectors\PostgresConnector;
use Tenantry\Dsn;

/** Connects with all of a DSN's parameters. Laravel's own connector has no place for `options`. */
final class KeywordConnector extends PostgresConnector
{
    public function __construct(private readonly Dsn $dsn)
    {
    }

    /** @param array<string, mixed> $config */
    protected function getDsn(#[\SensitiveParameter] array $config): string
    {
        // libpq takes the last of a repeated keyword, so the DSN's TLS settings win over the app's.
        return $this->addSslOptions('pgsql:', $config) . ' ' . $this->dsn->keywords();
    }
}
