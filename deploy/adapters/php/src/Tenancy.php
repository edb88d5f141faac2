<?php

declare(strict_types=1);

namespace Tenantry;

use Illuminate\Foundation\Bus\PendingDispatch;

/** Holds the current tenant, and boots and undoes the bootstrappers as it changes. */
final class Tenancy
{
    private ?Context $current = null;

    /** @var list<Scope> The open scopes, outermost first. */
    private array $scopes = [];

    /** @param iterable<Bootstrapper> $bootstrappers */
    public function __construct(private readonly iterable $bootstrappers)
    {
    }

    public function current(): ?Context
    {
        return $this->current;
    }

    /** @throws NoTenant */
    public function context(): Context
    {
        return $this->current ?? throw new NoTenant();
    }

    /**
     * @template T
     * @param callable(): T $work
     * @return T
     */
    public function run(?Context $context, callable $work): mixed
    {
        $scope = $this->enter($context);
        try {
            $result = $work();
            // Laravel queues `fn () => Job::dispatch()` when its result is destroyed, which must be in this scope.
            if ($result instanceof PendingDispatch) {
                $result = null;
            }

            return $result;
        } finally {
            $scope->close();
        }
    }

    /** Makes the context current until the scope is closed. */
    public function enter(?Context $context): Scope
    {
        $previous = $this->current;
        $depth = count($this->scopes);
        $undo = [];
        $this->scopes[] = $scope = new Scope(function () use ($previous, $depth, &$undo): void {
            try {
                ($this->scopes[$depth + 1] ?? null)?->close();
            } finally {
                array_pop($this->scopes);
                $this->current = $previous;
                self::unwind($undo);
            }
        });
        if ($context === $previous || $context?->equals($previous)) {
            return $scope;
        }

        $this->current = $context;
        try {
            foreach ($this->bootstrappers as $bootstrapper) {
                $undo[] = $bootstrapper->boot($context);
            }
        } catch (\Throwable $error) {
            $scope->close();
            throw $error;
        }

        return $scope;
    }

    /** @param list<\Closure(): void> $undo Run last to first, all of them even if one throws. */
    private static function unwind(array $undo): void
    {
        if ($undo === []) {
            return;
        }
        try {
            array_pop($undo)();
        } finally {
            self::unwind($undo);
        }
    }
}
