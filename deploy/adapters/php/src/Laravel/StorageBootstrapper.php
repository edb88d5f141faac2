<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Closure;
use Illuminate\Contracts\Filesystem\Filesystem;
use Tenantry\Bootstrapper;
use Tenantry\Context;
use Tenantry\Tenancy;

/** Roots each of `tenantry.disks` in the tenant's folder. */
final class StorageBootstrapper implements Bootstrapper, Installs
{
    private const DRIVER = 'tenant';

    /** @var array<string, Filesystem> The disks built so far, by name. */
    private array $disks = [];

    public function __construct(private readonly Tenancy $tenancy)
    {
    }

    public function install(): void
    {
        foreach (config('tenantry.disks') as $name) {
            $settings = config("filesystems.disks.$name") ?? throw new \InvalidArgumentException(
                "tenantry.disks names \"$name\", which is not in filesystems.disks. Correct config/tenantry.php."
            );
            if ($settings['driver'] !== self::DRIVER) {
                $wrapped = ['driver' => self::DRIVER, 'name' => $name, 'inner_driver' => $settings['driver']];
                config(["filesystems.disks.$name" => $wrapped + $settings]);
            }
        }
        $build = fn (string $name): Filesystem => $this->disks[$name] ??= $this->build($name);
        app('filesystem')->extend(
            self::DRIVER,
            fn (object $app, array $settings): Filesystem => $build($settings['name']),
        );
    }

    public function boot(?Context $context): Closure
    {
        return Swap::apply(
            [],
            fn (): array => $this->disks,
            fn (string $name): array => Swap::read($this->build($name)),
        );
    }

    private function build(string $name): Filesystem
    {
        $settings = config("filesystems.disks.$name");
        $settings['driver'] = $settings['inner_driver'];
        $context = $this->tenancy->current();
        if ($context === null) {
            // It can be injected with no tenant, but not used: its root holds every tenant's folder.
            $disk = app('filesystem')->build($settings);
            Swap::write($disk, ['driver' => new ClosedDisk()]);

            return $disk;
        }

        $folder = rtrim($context->storagePrefix(), '/');
        $root = $settings['root'] ?? '';
        $settings['root'] = $root === '' ? $folder : rtrim($root, '/') . "/$folder";
        // Other drivers put the root in a file's URL themselves.
        if ($settings['driver'] === 'local') {
            $settings['url'] = $context->get('storage-url') ?? rtrim($settings['url'] ?? '/storage', '/') . "/$folder";
        }

        return app('filesystem')->build($settings);
    }
}
