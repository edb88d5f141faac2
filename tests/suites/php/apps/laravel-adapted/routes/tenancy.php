<?php

declare(strict_types=1);

use App\AddNote;
use App\Note;
use Illuminate\Http\Request;
use Illuminate\Support\Facades\Artisan;
use Illuminate\Support\Facades\DB;
use Illuminate\Support\Facades\Route;
use Illuminate\Support\Facades\Storage;
use Tenantry\ContextClient;
use Tenantry\Tenancy;

Route::get('/tenant', fn (Tenancy $tenancy) => [$tenancy->current()?->id, getmypid()]);
Route::get('/dump', fn (Request $request, Tenancy $tenancy) => [
    print_r([$request->headers, $request->server, $_SERVER, $_ENV, $tenancy->current(), config()->all()], true),
]);
Route::get('/stream', fn () => response()->stream(fn () => print(Note::pluck('body'))));
Route::get('/url', fn () => [Storage::disk('public')->url('logo.png')]);
Route::get('/inner', fn () => app()->handle(Request::create('/notes')));

Route::post('/crash', function () {
    DB::beginTransaction();
    Note::add('uncommitted');
    DB::afterCommit(fn () => Note::add('after a commit that never came'));
    throw new Error('crash');
});
Route::post('/commit', fn (Request $request) => [DB::transaction(fn () => Note::add($request->query('value'))->body)]);
Route::post('/after', function (Request $request) {
    // This loop never clears terminating callbacks, so the callback sees to it that it runs once.
    $pending = [$request->query('value')];
    app()->terminating(function () use (&$pending) {
        array_map(Note::add(...), array_splice($pending, 0));
    });

    return [];
});

Route::post('/jobs', function (Request $request) {
    AddNote::dispatch($request->query('value'), $request->has('model') ? Note::find(1) : null);

    return [];
});
Route::post('/visit', function (Request $request, Tenancy $tenancy, ContextClient $client) {
    if ($request->has('transaction')) {
        DB::beginTransaction();
    }
    $other = $client->fetch($request->query('tenant'));
    $there = $tenancy->run($other, fn () => Note::pluck('body'));
    $tenancy->run($other, fn () => AddNote::dispatch('from a visitor'));

    return [$there, Note::pluck('body')];
});

Artisan::command('app:add-note {body}', function ($body) {
    Note::add($body);
});
