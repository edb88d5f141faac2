<?php

declare(strict_types=1);

namespace Tenantry\Cases;

use Tenantry\Harness\App;
use Tenantry\Harness\Fpm;
use Tenantry\Harness\Manual;
use Tenantry\Harness\Proxy;
use Tenantry\Harness\Stores;
use Tenantry\NoTenant;

final class LaravelTest extends AdapterCase
{
    protected const FRAMEWORK = 'laravel';
    protected const CONSOLE = 'artisan';

    public function testAnInjectedDiskFollowsTheTenant(): void
    {
        $proxy = self::proxy();
        $proxy->post('acme', '/file', 'of acme');
        $this->assertSame([null], $proxy->get('globex', '/file'));
        $this->assertSame(['of acme'], $proxy->get('acme', '/file'));
        $this->assertStringEqualsFile(self::$app->folder . '/storage/app/acme/logo.txt', 'of acme');
        $this->assertSame(NoTenant::class, $proxy->request('GET', 'www', '/file?name=acme/logo.txt')->error());
        $this->assertSame('LogicException', $proxy->request('GET', 'globex', '/file?name=../acme/logo.txt')->error());
        $this->assertSame(['/storage/globex/logo.png'], $proxy->get('globex', '/url'));
    }

    /**
     * @testWith ["file", "redis"]
     *           ["database", "database"]
     */
    public function testOtherStoresAreApartEvenWithUnboundCookies(string $cache, string $session): void
    {
        $server = self::$app->serve(['CACHE_DRIVER' => $cache, 'SESSION_DRIVER' => $session]);
        $proxy = new Proxy(preg_replace('/^cookies = .*/m', '', Proxy::toml('laravel')), $server->address());
        $proxy->post('acme', '/cache', 'of acme');
        $this->assertSame([null], $proxy->get('globex', '/cache'));
        $this->assertSame([null], $proxy->get('www', '/cache'));
        $this->assertSame(['of acme'], $proxy->get('acme', '/cache'));

        $cookies = $proxy->request('POST', 'acme', '/login')->cookies();
        $this->assertSame([null], $proxy->get('globex', '/login', $cookies));
        $this->assertSame([null], $proxy->get('www', '/login', $cookies));
        $this->assertSame(['acme admin'], $proxy->get('acme', '/login', $cookies));
    }

    public function testAFailedJobWithAModelCanBeRetried(): void
    {
        $proxy = self::proxy();
        foreach (['acme', 'globex'] as $tenant) {
            $proxy->post($tenant, '/notes', "of $tenant");
            $proxy->post($tenant, '/jobs?model', 'about');
        }
        $this->work(2, ['TENANTRY_ADMIN_TOKEN' => 'not-the-admin-token'] + $proxy->env);
        $this->assertStringContainsString('unauthorized', $this->failed()[1]);

        self::$app->shell('php artisan queue:retry all', $proxy->env);
        $this->work(2, $proxy->env);
        $this->assertSame(['of acme', 'about of acme'], Stores::notes('acme'));
        $this->assertSame(['of globex', 'about of globex'], Stores::notes('globex'));
    }

    /**
     * @testWith ["database", "tenant_globex", ["public"]]
     *           ["schema", "by_schema", ["tenant_acme", "tenant_globex"]]
     */
    public function testMigrationsRunOnceForEachTenant(string $driver, string $database, array $schemas): void
    {
        $command = Manual::command('laravel', 'migrate');
        self::$app->shell("$command\n$command", self::proxy($driver)->env);
        $query = "SELECT schemaname FROM pg_tables WHERE tablename = 'labels' ORDER BY 1";
        $this->assertSame($schemas, Stores::column($database, $query));
        $this->assertSame([], Stores::column('central', $query));
    }

    public function testCachedConfigAndADatabaseQueueServeEveryTenant(): void
    {
        $app = App::adapted('laravel');
        $env = ['QUEUE_CONNECTION' => 'database'] + self::proxy()->env;
        $app->shell('tenantry run --tenant acme -- php artisan config:cache', $env);
        $this->assertStringNotContainsString('acme', file_get_contents("$app->folder/bootstrap/cache/config.php"));

        $fpm = new Fpm($app, null);
        $proxy = new Proxy(Proxy::toml('laravel'), $fpm->address);
        foreach (['acme', 'globex'] as $tenant) {
            $proxy->post($tenant, '/jobs', "of $tenant");
            $proxy->post($tenant, '/file', "of $tenant");
        }
        $this->assertCount(2, Stores::column('central', 'SELECT id FROM jobs'));
        $app->shell('php artisan queue:work --stop-when-empty --sleep=0');
        $this->assertSame([['of acme'], ['of globex']], [Stores::notes('acme'), Stores::notes('globex')]);
        $this->assertSame(['of acme'], $proxy->get('acme', '/file'));
    }

    protected function work(int $jobs, array $env): void
    {
        self::$app->shell('exec ' . Manual::command('laravel', 'queue:work') . " --max-jobs=$jobs --max-time=60", $env);
    }

    protected function queued(): array
    {
        return Stores::redis()->lRange('queues:default', 0, -1);
    }

    protected function failed(): array
    {
        return Stores::column('central', 'SELECT exception FROM failed_jobs ORDER BY id');
    }
}
