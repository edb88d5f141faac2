<?php

declare(strict_types=1);

namespace Tenantry\Testing;

use Tenantry\Context;
use Tenantry\Signature;

/** A tenant for an app's own tests, which then need no proxy. */
final class FakeTenant
{
    private const LIFETIME_SECONDS = 3600;

    public readonly Context $context;

    /** @var array<string, string> What the proxy would send. */
    public readonly array $headers;

    /**
     * @param array<string, string> $values By header name without `X-Tenant-`, such as `db-dsn`.
     * @param ?string $key Signs the headers, for an app that has keys set.
     */
    public function __construct(string $id, array $values = [], ?string $key = null)
    {
        $headers = [];
        foreach (['id' => $id] + $values as $name => $value) {
            $headers[Context::PREFIX . strtolower($name)] = $value;
        }
        $this->context = new Context($headers);
        if (trim($key ?? '') !== '') {
            $expires = (string) (time() + self::LIFETIME_SECONDS);
            $headers[Signature::HEADER] = Signature::over($headers, $expires, trim($key))->header();
        }
        $this->headers = $headers;
    }

    /** @return array<string, string> The headers as server parameters, for Symfony's test client. */
    public function server(): array
    {
        $server = [];
        foreach ($this->headers as $name => $value) {
            $server['HTTP_' . strtoupper(strtr($name, '-', '_'))] = $value;
        }

        return $server;
    }
}
