<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Closure;
use Doctrine\DBAL\Configuration as DbalConfiguration;
use Doctrine\DBAL\Connection;
use Doctrine\ORM\EntityManagerInterface;
use Doctrine\Persistence\ManagerRegistry;
use Tenantry\Bootstrapper;
use Tenantry\Context;
use Tenantry\OpenTransaction;
use Tenantry\Tenancy;

/** At each change of tenant, closes the tenant connections and empties their entity managers. */
final class DoctrineBootstrapper implements Bootstrapper
{
    /** @param list<string> $names The tenant connections. */
    public function __construct(
        private readonly ManagerRegistry $doctrine,
        private readonly array $names,
        private readonly Tenancy $tenancy,
    ) {
    }

    public function boot(?Context $context): Closure
    {
        foreach ($this->connections() as $name => $connection) {
            $middlewares = $connection->getConfiguration()->getMiddlewares();
            if (!in_array(DbalMiddleware::class, array_map('get_class', $middlewares), true)) {
                throw new \LogicException(
                    "The connection \"$name\" lacks " . DbalMiddleware::class . ', so all tenants would share it. '
                    . 'Use a DoctrineBundle that reads the `doctrine.middleware` tag.'
                );
            }
            if ($connection->isTransactionActive()) {
                throw new OpenTransaction();
            }
            $this->separateResults($connection->getConfiguration());
        }
        foreach ($this->managers() as $name => $manager) {
            if ($manager->getConfiguration()->isSecondLevelCacheEnabled()) {
                throw new \LogicException("All tenants would share the second-level cache of \"$name\". Turn it off.");
            }
            $this->separateResults($manager->getConfiguration());
        }
        $this->reset();

        return $this->reset(...);
    }

    /** Doctrine keys results by the configured database, which is the same for every tenant. */
    private function separateResults(DbalConfiguration $configuration): void
    {
        $cache = $configuration->getResultCache();
        if ($cache !== null && !$cache instanceof TenantCache) {
            $configuration->setResultCache(new TenantCache($cache, $this->tenancy));
        }
    }

    private function reset(): void
    {
        foreach ($this->connections() as $connection) {
            try {
                // Closing alone would leave a rollback-only mark for the next tenant's transaction.
                for ($level = $connection->getTransactionNestingLevel(); $level > 0; $level--) {
                    $connection->rollBack();
                }
            } catch (\Doctrine\DBAL\Exception | \Doctrine\DBAL\Driver\Exception) {
                // The connection is broken, and the server rolls back when it is closed.
            }
            $connection->close();
        }
        foreach ($this->managers() as $name => $manager) {
            $manager->clear();
            // A failed flush closes the manager, which would fail every later tenant.
            if (!$manager->isOpen()) {
                $this->doctrine->resetManager($name);
            }
        }
    }

    /** @return array<string, Connection> */
    private function connections(): array
    {
        return array_combine($this->names, array_map($this->doctrine->getConnection(...), $this->names));
    }

    /** @return array<string, EntityManagerInterface> Those on a tenant connection. */
    private function managers(): array
    {
        return array_filter(
            $this->doctrine->getManagers(),
            fn (object $manager): bool => in_array($manager->getConnection(), $this->connections(), true),
        );
    }
}
