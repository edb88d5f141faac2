<?php

declare(strict_types=1);

namespace Tenantry\Cases;

use Tenantry\Harness\App;
use Tenantry\Harness\Manual;
use Tenantry\Harness\Proxy;
use Tenantry\Harness\Stores;

final class SymfonyTest extends AdapterCase
{
    protected const FRAMEWORK = 'symfony';
    protected const CONSOLE = 'bin/console';

    public function testDoctrinesResultCacheIsApart(): void
    {
        $proxy = self::proxy();
        $proxy->post('acme', '/notes', 'of acme');
        $this->assertSame(['of acme'], $proxy->get('acme', '/cached'));
        $this->assertSame([], $proxy->get('globex', '/cached'));
        $proxy->post('acme', '/notes', 'not yet seen');
        $this->assertSame(['of acme'], $proxy->get('acme', '/cached'));
    }

    public function testClearingTheCacheClearsOneTenantsKeys(): void
    {
        $proxy = self::proxy();
        $proxy->post('acme', '/cache', 'of acme');
        $proxy->post('globex', '/cache', 'of globex');
        $this->assertSame([true], $proxy->post('acme', '/clear'));
        $this->assertSame([[null], ['of globex']], [$proxy->get('acme', '/cache'), $proxy->get('globex', '/cache')]);
    }

    public function testABatchHandlerMixesNoTenants(): void
    {
        self::proxy()->post('acme', '/jobs?batch', 'of acme');
        self::proxy()->post('globex', '/jobs?batch', 'of globex');
        $this->work(2, self::proxy()->env);
        $this->assertSame([['of acme'], ['of globex']], [Stores::notes('acme'), Stores::notes('globex')]);
    }

    public function testAHeldMessageIsHandledAsItsOwnTenant(): void
    {
        self::proxy()->post('acme', '/jobs', 'for globex');
        $this->work(1, self::proxy()->env);
        $this->assertSame([['for globex'], ['held']], [Stores::notes('acme'), Stores::notes('globex')]);
    }

    public function testAConnectionWithoutTheMiddlewareIsRefused(): void
    {
        $app = App::adapted('symfony');
        $app->shell("sed -i 's/!tagged_iterator doctrine.middleware/[]/' config/services.yaml");
        $server = $app->serve();
        $proxy = new Proxy(Proxy::toml('symfony'), $server->address());
        $reply = $proxy->request('GET', 'acme', '/notes');
        $this->assertSame(500, $reply->status);
        $this->assertStringContainsString('all tenants would share it', $reply->body);
    }

    protected function work(int $jobs, array $env): void
    {
        self::$app->shell('exec ' . Manual::command('symfony', 'consume') . " --limit=$jobs --time-limit=60", $env);
    }

    protected function queued(): array
    {
        return self::stream('messages');
    }

    protected function failed(): array
    {
        return self::stream('failed');
    }

    /** Messenger stores a message in base64 where it is not valid UTF-8. */
    private static function stream(string $name): array
    {
        return array_map(function (array $entry): string {
            $body = json_decode(unserialize($entry['message']), true)['body'];

            return str_ends_with($body, '}') ? $body : base64_decode($body);
        }, array_values(Stores::redis()->xRange($name, '-', '+')));
    }
}
