<?php

declare(strict_types=1);

use App\Controller;
use Illuminate\Support\Facades\Route;

Route::get('/notes', [Controller::class, 'notes']);
Route::post('/notes', [Controller::class, 'addNote']);
Route::get('/first', [Controller::class, 'firstNote']);
Route::any('/cache', [Controller::class, 'cache']);
Route::any('/file', [Controller::class, 'file']);
Route::any('/login', [Controller::class, 'login'])->middleware('web');
