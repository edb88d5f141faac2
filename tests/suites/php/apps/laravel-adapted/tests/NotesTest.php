<?php

declare(strict_types=1);

namespace App\Tests;

use App\Note;
use Illuminate\Contracts\Console\Kernel;
use Illuminate\Foundation\Testing\DatabaseTransactions;
use Illuminate\Foundation\Testing\TestCase;
use Tenantry\Testing\ActsAsTenant;

final class NotesTest extends TestCase
{
    use ActsAsTenant;
    use DatabaseTransactions;

    public function createApplication()
    {
        $app = require __DIR__ . '/../bootstrap/app.php';
        $app->make(Kernel::class)->bootstrap();

        return $app;
    }

    protected function refreshApplication(): void
    {
        parent::refreshApplication();
        $this->actingAsTenant('acme', ['db-dsn' => env('TEST_DATABASE_URL')]);
    }

    public function testTheTestAndItsRequestsShareATenantAndATransaction(): void
    {
        Note::add('from the test');
        $this->assertSame(['from the test'], $this->get('/notes')->json());
        $this->assertSame('acme', $this->get('/tenant')->json(0));
        $this->assertSame(1, Note::count());
    }
}
