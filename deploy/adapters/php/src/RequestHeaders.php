<?php

declare(strict_types=1);

namespace Tenantry;

use Symfony\Component\HttpFoundation\Request;

/** Moves the context out of a request, so that error pages and trackers do not record it. */
final class RequestHeaders
{
    /** @return array<string, string> Every header as it came. Of X-Tenant-*, only the id stays behind. */
    public static function take(Request $request): array
    {
        $headers = [];
        foreach ($request->headers->all() as $name => $values) {
            $headers[$name] = implode(', ', $values);
            if (str_starts_with((string) $name, Context::PREFIX) && $name !== Context::PREFIX . 'id') {
                $request->headers->remove($name);
            }
        }
        // php-fpm copies headers into $_ENV too, where variables_order has an E.
        foreach (array_keys($request->server->all() + $_SERVER + $_ENV) as $name) {
            if (str_starts_with((string) $name, 'HTTP_X_TENANT_') && $name !== 'HTTP_X_TENANT_ID') {
                $request->server->remove($name);
                unset($_SERVER[$name], $_ENV[$name]);
            }
        }

        return $headers;
    }
}
