<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Psr\Cache\CacheItemInterface;
use Psr\Cache\CacheItemPoolInterface;
use Symfony\Component\Cache\Adapter\AdapterInterface;
use Symfony\Component\Cache\Adapter\ProxyAdapter;
use Symfony\Component\Cache\CacheItem;
use Symfony\Component\Cache\PruneableInterface;
use Symfony\Component\Cache\ResettableInterface;
use Symfony\Contracts\Cache\CacheInterface;
use Tenantry\Tenancy;

/** A cache pool whose keys are the current tenant's. */
final class TenantCache implements AdapterInterface, CacheInterface, PruneableInterface, ResettableInterface
{
    /** No tenant's namespace holds a plus, so a central key can never be a tenant's. */
    private const CENTRAL = '+';

    public function __construct(private readonly CacheItemPoolInterface $pool, private readonly Tenancy $tenancy)
    {
    }

    /** @param ?array<string, mixed> $metadata */
    public function get(string $key, callable $callback, ?float $beta = null, ?array &$metadata = null): mixed
    {
        return $this->scoped()->get($key, $callback, $beta, $metadata);
    }

    public function delete(string $key): bool
    {
        return $this->scoped()->delete($key);
    }

    public function getItem(mixed $key): CacheItem
    {
        return $this->scoped()->getItem($key);
    }

    /**
     * @param list<string> $keys
     * @return iterable<string, CacheItem>
     */
    public function getItems(array $keys = []): iterable
    {
        return $this->scoped()->getItems($keys);
    }

    public function hasItem(mixed $key): bool
    {
        return $this->scoped()->hasItem($key);
    }

    /** With no tenant this clears the whole pool, as `cache:pool:clear` is expected to. */
    public function clear(string $prefix = ''): bool
    {
        return $this->tenancy->current() === null && $prefix === ''
            ? $this->pool->clear()
            : $this->scoped()->clear($prefix);
    }

    public function deleteItem(mixed $key): bool
    {
        return $this->scoped()->deleteItem($key);
    }

    /** @param list<string> $keys */
    public function deleteItems(array $keys): bool
    {
        return $this->scoped()->deleteItems($keys);
    }

    public function save(CacheItemInterface $item): bool
    {
        return $this->scoped()->save($item);
    }

    public function saveDeferred(CacheItemInterface $item): bool
    {
        return $this->scoped()->saveDeferred($item);
    }

    public function commit(): bool
    {
        return $this->pool->commit();
    }

    public function prune(): bool
    {
        return $this->scoped()->prune();
    }

    public function reset(): void
    {
        $this->scoped()->reset();
    }

    private function scoped(): ProxyAdapter
    {
        $prefix = $this->tenancy->current()?->cachePrefix();
        if ($prefix === null) {
            return new ProxyAdapter($this->pool, self::CENTRAL);
        }
        // PSR-6 reserves the colon and some others. The hash keeps apart prefixes that differ only in those.
        $readable = preg_replace('/[^-_.A-Za-z0-9]/', '.', $prefix);

        return new ProxyAdapter($this->pool, $readable . substr(hash('sha256', $prefix), 0, 8) . '.');
    }
}
