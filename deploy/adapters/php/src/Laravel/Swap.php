<?php

declare(strict_types=1);

namespace Tenantry\Laravel;

use Closure;

/**
 * Changes Laravel's services in place. Replacing them is not enough: controllers and singletons keep the
 * objects that they were given, and would go on serving the first tenant that a long-lived process saw.
 */
final class Swap
{
    /**
     * @param array<string, mixed> $config Config values to set.
     * @param Closure(): array<string, object> $objects The services that exist when it is called, by name.
     * @param Closure(string): array<string, mixed> $state One's properties under the current config and tenant.
     * @return Closure(): void Puts back the config and the properties.
     */
    public static function apply(array $config, Closure $objects, Closure $state): Closure
    {
        $before = config()->getMany(array_keys($config));
        $saved = new \SplObjectStorage();
        $undo = static function () use ($before, $saved, $objects, $state): void {
            config()->set($before);
            foreach ($objects() as $name => $object) {
                self::write($object, $saved[$object] ?? $state($name));
            }
        };

        config()->set($config);
        try {
            foreach ($objects() as $name => $object) {
                $next = $state($name);
                $saved[$object] = array_intersect_key(self::read($object), $next);
                self::write($object, $next);
            }
        } catch (\Throwable $error) {
            $undo();
            throw $error;
        }

        return $undo;
    }

    /** @return array<string, mixed> The object's properties, protected ones too. */
    public static function read(object $object): array
    {
        return (fn (): array => get_object_vars($this))->call($object);
    }

    /** @param array<string, mixed> $properties */
    public static function write(object $object, array $properties): void
    {
        (function () use ($properties): void {
            foreach ($properties as $name => $value) {
                $this->$name = $value;
            }
        })->call($object);
    }
}
