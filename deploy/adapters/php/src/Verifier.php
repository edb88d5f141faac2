<?php

declare(strict_types=1);

namespace Tenantry;

use SensitiveParameter;
use SensitiveParameterValue;

/** Turns headers into a context, checking their signature where keys are set. */
final class Verifier
{
    private const SHORTEST_KEY = 32;

    private readonly SensitiveParameterValue $keys;

    /** @param list<?string> $keys Blank entries, as an unset variable gives, are left out. */
    public function __construct(#[SensitiveParameter] array $keys)
    {
        $keys = array_diff(array_map(static fn (?string $key): string => trim($key ?? ''), $keys), ['']);
        foreach ($keys as $key) {
            if (strlen($key) < self::SHORTEST_KEY) {
                throw new \InvalidArgumentException(
                    'A tenantry signing key is under 32 bytes. Use the proxy\'s [signing] keys.'
                );
            }
        }
        $this->keys = new SensitiveParameterValue($keys);
    }

    /**
     * @param array<string, string> $headers All of a request's headers, by lower-case name.
     * @return ?Context Null for a central request.
     * @throws InvalidContext
     */
    public function verify(#[SensitiveParameter] array $headers, ?int $now = null): ?Context
    {
        $own = array_filter(
            $headers,
            static fn (string|int $name): bool => str_starts_with((string) $name, Context::PREFIX),
            ARRAY_FILTER_USE_KEY,
        );
        if ($own === []) {
            return null;
        }
        if ($this->keys->getValue() === []) {
            return new Context($own);
        }

        $signature = Signature::parse($own[Signature::HEADER] ?? throw new InvalidContext(
            'X-Tenant-Signature is missing. Send requests through the proxy, with [signing] keys set.'
        ));
        $signed = [];
        foreach ($signature->names as $name) {
            // PHP cannot tell an underscore in a header's name from a hyphen.
            $signed[$name] = $headers[$name] ?? $headers[strtr($name, '_', '-')]
                ?? throw new InvalidContext('A signed header is missing.');
        }
        if (array_keys(array_diff_key($own, $signed)) !== [Signature::HEADER]) {
            throw new InvalidContext('An X-Tenant-* header is not covered by the signature.');
        }
        if (!$this->matchesAKey($signature, $signed)) {
            throw new InvalidContext('X-Tenant-Signature is wrong. The app needs the proxy\'s [signing] keys.');
        }
        if ((int) $signature->expires < ($now ?? time())) {
            throw new InvalidContext('X-Tenant-Signature has expired. Compare the clocks of the app and the proxy.');
        }

        return new Context($signed);
    }

    /** @param array<string, string> $signed */
    private function matchesAKey(Signature $signature, #[SensitiveParameter] array $signed): bool
    {
        foreach ($this->keys->getValue() as $key) {
            if (hash_equals(Signature::over($signed, $signature->expires, $key)->mac, $signature->mac)) {
                return true;
            }
        }

        return false;
    }
}
