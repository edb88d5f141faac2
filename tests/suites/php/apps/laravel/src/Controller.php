<?php

declare(strict_types=1);

namespace App;

use Illuminate\Contracts\Cache\Repository;
use Illuminate\Contracts\Filesystem\Filesystem;
use Illuminate\Database\ConnectionInterface;
use Illuminate\Http\Request;

/** The router keeps a controller, and so what was injected into it, for as long as the process lives. */
final class Controller
{
    public function __construct(private ConnectionInterface $db, private Repository $cache, private Filesystem $disk)
    {
    }

    public function notes()
    {
        return $this->db->table('notes')->orderBy('id')->pluck('body');
    }

    public function addNote(Request $request)
    {
        return [Note::add($request->query('value'))->body];
    }

    public function firstNote()
    {
        return [Note::find(1)?->body];
    }

    public function cache(Request $request)
    {
        if ($request->isMethod('POST')) {
            $this->cache->forever('motto', $request->query('value'));
        }

        return [$this->cache->get('motto')];
    }

    public function file(Request $request)
    {
        $name = $request->query('name', 'logo.txt');
        if ($request->isMethod('POST')) {
            $this->disk->put($name, $request->query('value'));
        }

        return [$this->disk->exists($name) ? $this->disk->get($name) : null];
    }

    public function login(Request $request)
    {
        if ($request->isMethod('POST')) {
            auth()->loginUsingId(1);
        }

        return [auth()->user()?->name];
    }
}
