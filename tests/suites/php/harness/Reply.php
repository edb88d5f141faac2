<?php

declare(strict_types=1);

namespace Tenantry\Harness;

use PHPUnit\Framework\Assert;

/** The answer to one HTTP request. */
final class Reply
{
    private function __construct(public readonly int $status, private array $head, public readonly string $body)
    {
    }

    public static function to(string $method, string $url, array $headers = []): self
    {
        $body = file_get_contents($url, false, stream_context_create(['http' => [
            'method' => $method,
            'header' => array_map(fn ($name) => "$name: $headers[$name]", array_keys($headers)),
            'ignore_errors' => true,
            'timeout' => 120,
        ]]));

        return new self((int) explode(' ', $http_response_header[0])[1], $http_response_header, $body);
    }

    public function ok(): array
    {
        Assert::assertSame(200, $this->status, $this->body);
        Assert::assertJson($this->body, $this->body);

        return json_decode($this->body, true);
    }

    /** The class of what the app threw. */
    public function error(): ?string
    {
        return json_decode($this->body, true)['error'] ?? null;
    }

    /** The header with which a browser would send back the cookies. */
    public function cookies(): array
    {
        preg_match_all('/^set-cookie: *([^;\n]+)/im', implode("\n", $this->head), $cookies);
        Assert::assertNotEmpty($cookies[1], $this->body);

        return ['Cookie' => implode('; ', $cookies[1])];
    }
}
