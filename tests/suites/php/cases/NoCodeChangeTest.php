<?php

declare(strict_types=1);

namespace Tenantry\Cases;

use PHPUnit\Framework\TestCase;
use Tenantry\Harness\App;
use Tenantry\Harness\Fpm;
use Tenantry\Harness\Proxy;
use Tenantry\Harness\Stores;

/** docs/php.md: apps that know nothing of tenants, and the limits that the page states. */
final class NoCodeChangeTest extends TestCase
{
    private static array $running = [];

    public static function tearDownAfterClass(): void
    {
        self::$running = [];
    }

    protected function setUp(): void
    {
        Stores::reset();
    }

    public function frameworks(): array
    {
        return ['laravel' => ['laravel', 'storage/app'], 'symfony' => ['symfony', 'var/files']];
    }

    /** @dataProvider frameworks */
    public function testTheAppKnowsNothingOfTenants(string $framework): void
    {
        exec('grep -ril tenant ' . escapeshellarg(dirname(__DIR__) . "/apps/$framework"), $files, $status);
        $this->assertSame([[], 1], [$files, $status]);
    }

    /** @dataProvider frameworks */
    public function testDatabaseCacheAndFilesAreApart(string $framework, string $files): void
    {
        [$proxy, $app] = self::stack($framework);
        foreach (['/notes', '/cache', '/file'] as $path) {
            $proxy->post('acme', $path, 'of acme');
            $this->assertNotContains('of acme', $proxy->get('globex', $path), $path);
            $proxy->post('globex', $path, 'of globex');
            $this->assertSame(['of acme'], $proxy->get('acme', $path), $path);
            $this->assertSame(['of globex'], $proxy->get('globex', $path), $path);
        }
        foreach (['acme', 'globex'] as $tenant) {
            $this->assertSame(["of $tenant"], Stores::notes($tenant));
            $this->assertCount(1, Stores::redis()->keys("$tenant.*motto"));
            $this->assertStringEqualsFile("$app->folder/$files/$tenant/logo.txt", "of $tenant");
        }
    }

    /** @dataProvider frameworks */
    public function testASessionOfOneTenantIsNoLoginAtTheOther(string $framework): void
    {
        [$proxy] = self::stack($framework);
        $cookies = $proxy->request('POST', 'acme', '/login')->cookies();
        $this->assertSame([null], $proxy->get('globex', '/login', $cookies));
        $this->assertSame(['acme admin'], $proxy->get('acme', '/login', $cookies));
    }

    /** @dataProvider frameworks */
    public function testWithoutBoundCookiesItWouldBe(string $framework): void
    {
        $toml = preg_replace('/^(cookies|secret) = .*/m', '', Proxy::toml('php'));
        $proxy = new Proxy($toml, self::stack($framework)[2]->address);
        $cookies = $proxy->request('POST', 'acme', '/login')->cookies();
        $this->assertSame(['globex admin'], $proxy->get('globex', '/login', $cookies));
    }

    /** @dataProvider frameworks */
    public function testACentralRequestGetsTheDatabaseOfDotEnvWhateverTheClientSends(string $framework): void
    {
        [$proxy] = self::stack($framework);
        $proxy->post('acme', '/notes', 'of acme');
        $proxy->post('www', '/notes', 'central');
        $this->assertSame(['central'], Stores::column('central', 'SELECT body FROM notes'));
        foreach (['X-Tenant-DB-DSN', 'X_Tenant_DB_DSN'] as $name) {
            $this->assertSame(['central'], $proxy->get('www', '/notes', [$name => Stores::url('tenant_acme')]));
        }
    }

    public function testLaravelsCachedConfigSendsTenantsToTheDatabaseOfDotEnv(): void
    {
        [$proxy, $app] = self::stack('laravel');
        $app->shell('php artisan config:cache');
        try {
            $proxy->post('acme', '/notes', 'astray');
        } finally {
            $app->shell('php artisan config:clear');
        }
        $this->assertSame(['astray'], Stores::column('central', 'SELECT body FROM notes'));
    }

    public function testTheSchemaDriverNeedsAnAdapter(): void
    {
        $laravel = new Proxy(Proxy::toml('php', 'schema'), self::stack('laravel')[2]->address);
        $this->assertSame(500, $laravel->request('GET', 'acme', '/notes')->status);

        $symfony = new Proxy(Proxy::toml('php', 'schema'), self::stack('symfony')[2]->address);
        $symfony->post('acme', '/notes', 'astray');
        $this->assertSame(['astray'], Stores::column('by_schema', 'SELECT body FROM public.notes'));
    }

    public function testSymfonysResolveProcessorMisreadsAnEncodedPassword(): void
    {
        $app = App::plain('symfony');
        $app->shell("sed -i 's/env(DATABASE_URL)/env(resolve:DATABASE_URL)/' config/services.yaml");
        $fpm = new Fpm($app, Proxy::toml('php'));
        $proxy = new Proxy(Proxy::toml('php'), $fpm->address);
        $this->assertSame(500, $proxy->request('GET', 'acme', '/notes')->status);
    }

    /** @return array{Proxy, App, Fpm} */
    private static function stack(string $framework): array
    {
        if (!isset(self::$running[$framework])) {
            $app = App::plain($framework);
            $fpm = new Fpm($app, Proxy::toml('php'));
            self::$running[$framework] = [new Proxy(Proxy::toml('php'), $fpm->address), $app, $fpm];
        }

        return self::$running[$framework];
    }
}
