<?php

declare(strict_types=1);

namespace Tenantry;

use SensitiveParameter;
use SensitiveParameterValue;

/** Fetches a tenant's context, as it is now, from the proxy's admin listener. */
final class ContextClient
{
    private const TIMEOUT_SECONDS = 10;
    private const LARGEST_BODY = 1 << 20;

    private readonly SensitiveParameterValue $token;

    public function __construct(
        private readonly ?string $url,
        #[SensitiveParameter] ?string $token,
        private readonly Verifier $verifier,
    ) {
        $this->token = new SensitiveParameterValue(trim($token ?? ''));
    }

    /** @throws ContextUnavailable|InvalidContext */
    public function fetch(string $id): Context
    {
        [$status, $body] = $this->request($id);
        if ($status !== 200) {
            $code = $body['code'] ?? null;
            throw new ContextUnavailable($id, is_string($code) ? $code : "status $status");
        }
        $context = $this->verifier->verify(array_filter($body, 'is_string'));
        if ($context === null || strcasecmp($context->id, $id) !== 0) {
            throw new InvalidContext("The admin listener's answer is not the context of tenant \"$id\".");
        }

        return $context;
    }

    /** @return array{int, array<mixed>} The status and the decoded body. */
    private function request(string $id): array
    {
        if (preg_match('~^https?://~', $this->url ?? '') !== 1 || $this->token->getValue() === '') {
            throw new ContextUnavailable(
                $id,
                'not_configured',
                'Set TENANTRY_ADMIN_URL (http://host:port) and TENANTRY_ADMIN_TOKEN.',
            );
        }
        $options = stream_context_create(['http' => [
            'header' => 'Authorization: Bearer ' . $this->token->getValue(),
            'timeout' => self::TIMEOUT_SECONDS,
            'ignore_errors' => true,
            // A redirect would take the token along.
            'follow_location' => 0,
        ]]);
        $stream = @fopen(rtrim($this->url, '/') . '/v1/context/' . rawurlencode($id), 'r', false, $options);
        if ($stream === false) {
            throw new ContextUnavailable($id, 'unreachable', 'Check TENANTRY_ADMIN_URL and allow_url_fopen.');
        }
        $statusLine = stream_get_meta_data($stream)['wrapper_data'][0] ?? '';
        $body = json_decode((string) stream_get_contents($stream, self::LARGEST_BODY), true);
        fclose($stream);

        return [(int) (explode(' ', $statusLine)[1] ?? 0), is_array($body) ? $body : []];
    }
}
