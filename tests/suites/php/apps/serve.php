<?php

declare(strict_types=1);

// Serves HTTP from one PHP process that boots the app once, as Octane or RoadRunner would. It resets nothing
// between requests, so whatever stays apart is the adapter's doing.

use Symfony\Component\HttpFoundation\Request;

$handle = require getcwd() . '/handler.php';
$server = stream_socket_server('tcp://127.0.0.1:0');
fwrite(STDERR, 'listening on http://' . stream_socket_get_name($server, false) . "\n");

while ($client = stream_socket_accept($server, -1)) {
    $head = explode("\r\n", (string) stream_get_line($client, 65536, "\r\n\r\n"));
    if ($head === ['']) {
        continue;
    }
    [$method, $target] = explode(' ', array_shift($head));
    $variables = [];
    foreach ($head as $line) {
        [$name, $value] = explode(':', $line, 2);
        $variables['HTTP_' . strtoupper(strtr($name, '-', '_'))] = trim($value);
    }
    $cookies = array_column(array_map(
        fn ($pair) => explode('=', urldecode($pair), 2),
        array_filter(explode('; ', $variables['HTTP_COOKIE'] ?? '')),
    ), 1, 0);

    $reply = "HTTP/1.1 500 Escaped\r\nConnection: close\r\n\r\n";
    ob_start();
    try {
        $request = Request::create($target, $method, [], $cookies, [], $variables);
        $handle($request, function ($response) use (&$reply) {
            $response->sendContent();
            $reply = "HTTP/1.1 {$response->getStatusCode()} OK\r\nConnection: close\r\n$response->headers\r\n";
        });
    } catch (Throwable $error) {
        echo json_encode(['error' => $error::class, 'message' => $error->getMessage()]);
    }
    // Sent after termination, so that a test which has its answer may look at what the request left behind.
    fwrite($client, $reply . ob_get_clean());
    fclose($client);
}
