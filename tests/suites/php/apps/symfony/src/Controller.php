<?php

declare(strict_types=1);

namespace App;

use Symfony\Component\Filesystem\Filesystem;
use Symfony\Component\HttpFoundation\JsonResponse;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpKernel\Exception\HttpException;
use Symfony\Contracts\Cache\CacheInterface;

final class Controller
{
    public function __construct(private Doctrine $doctrine, private CacheInterface $cache, private string $files)
    {
    }

    public function notes(Request $request): JsonResponse
    {
        if ($request->isMethod('POST')) {
            $this->doctrine->addNote($request->get('value'));
        }

        return new JsonResponse($this->doctrine->notes());
    }

    public function firstNote(): JsonResponse
    {
        return new JsonResponse([$this->doctrine->getManager()->find(Note::class, 1)?->body]);
    }

    public function cache(Request $request): JsonResponse
    {
        if ($request->isMethod('POST')) {
            $this->cache->delete('motto');
        }

        return new JsonResponse([$this->cache->get('motto', fn () => $request->get('value'))]);
    }

    public function file(Request $request): JsonResponse
    {
        $path = "$this->files/logo.txt";
        if ($request->isMethod('POST')) {
            (new Filesystem())->dumpFile($path, $request->get('value'));
        }

        return new JsonResponse([is_file($path) ? file_get_contents($path) : null]);
    }

    public function login(Request $request): JsonResponse
    {
        if ($request->isMethod('POST')) {
            $request->getSession()->set('user', 1);
        }
        $id = $request->getSession()->get('user', 0);
        $name = $this->doctrine->getConnection()->fetchOne('SELECT name FROM users WHERE id = ?', [$id]);

        return new JsonResponse([$name ?: null]);
    }

    public function error(\Throwable $exception): JsonResponse
    {
        $status = $exception instanceof HttpException ? $exception->getStatusCode() : 500;

        return new JsonResponse(['error' => $exception::class, 'message' => $exception->getMessage()], $status);
    }
}
