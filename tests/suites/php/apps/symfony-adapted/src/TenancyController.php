<?php

declare(strict_types=1);

namespace App;

use Psr\Cache\CacheItemPoolInterface;
use Symfony\Component\EventDispatcher\Attribute\AsEventListener;
use Symfony\Component\HttpFoundation\JsonResponse;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpFoundation\Response;
use Symfony\Component\HttpFoundation\StreamedResponse;
use Symfony\Component\HttpKernel\HttpKernelInterface;
use Symfony\Component\Messenger\Envelope;
use Symfony\Component\Messenger\MessageBusInterface;
use Symfony\Component\Messenger\Transport\TransportInterface;
use Tenantry\ContextClient;
use Tenantry\Symfony\TenantStamp;
use Tenantry\Tenancy;

#[AsEventListener(event: 'kernel.terminate', method: 'onTerminate')]
final class TenancyController
{
    private array $pending = [];

    public function __construct(
        private Tenancy $tenancy,
        private ContextClient $client,
        private Doctrine $doctrine,
        private MessageBusInterface $bus,
        private HttpKernelInterface $kernel,
        private CacheItemPoolInterface $cache,
        private TransportInterface $async,
    ) {
    }

    public function tenant(): Response
    {
        return new JsonResponse([$this->tenancy->current()?->id, getmypid()]);
    }

    public function dump(Request $request): Response
    {
        $seen = [$request->headers, $request->server, $_SERVER, $_ENV, $this->tenancy->current()];

        return new JsonResponse([print_r($seen, true)]);
    }

    public function stream(): Response
    {
        return new StreamedResponse(fn () => print(json_encode($this->doctrine->notes())));
    }

    public function inner(): Response
    {
        return $this->kernel->handle(Request::create('/notes'), HttpKernelInterface::SUB_REQUEST);
    }

    public function crash(Request $request): never
    {
        $this->doctrine->getConnection()->beginTransaction();
        $this->doctrine->addNote('uncommitted');
        if ($request->query->has('escape')) {
            throw new \Error('crash');
        }
        // A failed flush closes the entity manager and marks the outer transaction rollback-only.
        $this->doctrine->getManager()->persist(new Note(PHP_INT_MAX, 'out of range'));
        $this->doctrine->getManager()->flush();
    }

    public function commit(Request $request): Response
    {
        $this->doctrine->getConnection()->transactional(fn () => $this->doctrine->addNote($request->get('value')));

        return new JsonResponse([]);
    }

    public function after(Request $request): Response
    {
        $this->pending[] = $request->get('value');

        return new JsonResponse([]);
    }

    public function onTerminate(): void
    {
        array_map($this->doctrine->addNote(...), array_splice($this->pending, 0));
    }

    public function jobs(Request $request): Response
    {
        if ($request->query->has('batch')) {
            $stamp = new TenantStamp($this->tenancy->context()->id);
            $this->async->send(new Envelope(new AddNoteNow($request->get('value')), [$stamp]));
        } else {
            $this->bus->dispatch(new AddNote($request->get('value')));
        }

        return new JsonResponse([]);
    }

    public function visit(Request $request): Response
    {
        if ($request->query->has('transaction')) {
            $this->doctrine->getConnection()->beginTransaction();
        }
        $other = $this->client->fetch($request->get('tenant'));
        $there = $this->tenancy->run($other, $this->doctrine->notes(...));
        $this->tenancy->run($other, fn () => $this->bus->dispatch(new AddNote('from a visitor')));

        return new JsonResponse([$there, $this->doctrine->notes()]);
    }

    public function cached(): Response
    {
        $query = $this->doctrine->getManager()->createQuery('SELECT n.body FROM App\Note n');

        return new JsonResponse(array_column($query->enableResultCache()->getResult(), 'body'));
    }

    public function clear(): Response
    {
        return new JsonResponse([$this->cache->clear()]);
    }
}
