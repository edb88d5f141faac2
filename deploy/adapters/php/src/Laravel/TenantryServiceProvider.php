<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Illuminate\Console\Events\CommandStarting;
use Illuminate\Contracts\Events\Dispatcher;
use Illuminate\Contracts\Http\Kernel;
use Illuminate\Support\ServiceProvider;
use Tenantry\Context;
use Tenantry\ContextClient;
use Tenantry\Tenancy;
use Tenantry\Verifier;

/** Wires the adapter into a Laravel app. Package discovery finds it. */
final class TenantryServiceProvider extends ServiceProvider
{
    private const CONFIG = __DIR__ . '/../../config/tenantry.php';

    public function register(): void
    {
        $this->mergeConfigFrom(self::CONFIG, 'tenantry');
        $this->app->singleton(Verifier::class, static fn (): Verifier => new Verifier(config('tenantry.keys')));
        $this->app->singleton(ContextClient::class, static fn (): ContextClient => new ContextClient(
            config('tenantry.admin_url'),
            config('tenantry.admin_token'),
            app(Verifier::class),
        ));
        $this->app->singleton(TenantMiddleware::class);
        foreach (config('tenantry.bootstrappers') as $class) {
            $this->app->singletonIf($class);
            $this->app->tag($class, 'tenantry.bootstrappers');
        }
        $this->app->singleton(Tenancy::class, fn (): Tenancy => new Tenancy(
            $this->app->tagged('tenantry.bootstrappers'),
        ));

        // Before any provider boots, so that none of them gets hold of a connection or disk that is not switched.
        $this->app->booting(static function (): void {
            foreach (config('tenantry.bootstrappers') as $class) {
                $bootstrapper = app($class);
                if ($bootstrapper instanceof Installs) {
                    $bootstrapper->install();
                }
            }
        });
    }

    public function boot(Kernel $kernel, Dispatcher $events, QueueHooks $queue, Tenancy $tenancy): void
    {
        $this->publishes([self::CONFIG => $this->app->configPath('tenantry.php')], 'tenantry');
        $kernel->prependMiddleware(TenantMiddleware::class);
        $queue->listen($events);

        // Not at boot, where `config:cache` would store the tenant's values for everyone.
        $given = Context::fromEnvironment();
        $events->listen(CommandStarting::class, static function () use ($tenancy, &$given): void {
            if ($given !== null) {
                $tenancy->enter($given);
                $given = null;
            }
        });
    }
}
