<?php

declare(strict_types=1);

namespace Tenantry;

use SensitiveParameter;

/** The format of X-Tenant-Signature. */
final class Signature
{
    public const HEADER = 'x-tenant-signature';
    private const FORMAT = '/^v=1;expires=([0-9]{1,18});headers=([^;\s]+);mac=([0-9a-f]{64})$/D';

    /** @param list<string> $names */
    private function __construct(
        public readonly string $expires,
        public readonly array $names,
        public readonly string $mac,
    ) {
    }

    public static function parse(#[SensitiveParameter] string $value): self
    {
        if (preg_match(self::FORMAT, $value, $parts) !== 1) {
            throw new InvalidContext('X-Tenant-Signature is malformed or of an unknown version.');
        }

        return new self($parts[1], explode(',', $parts[2]), $parts[3]);
    }

    /** @param array<string, string> $headers In the order that they are listed. */
    public static function over(
        #[SensitiveParameter] array $headers,
        string $expires,
        #[SensitiveParameter] string $key,
    ): self {
        $message = "tenantry-v1\n$expires\n";
        foreach ($headers as $name => $value) {
            $message .= "$name:$value\n";
        }

        return new self($expires, array_keys($headers), hash_hmac('sha256', $message, $key));
    }

    public function header(): string
    {
        return "v=1;expires=$this->expires;headers=" . implode(',', $this->names) . ";mac=$this->mac";
    }
}
