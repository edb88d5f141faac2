<?php

declare(strict_types=1);

namespace App\Tests;

use Symfony\Bundle\FrameworkBundle\Test\WebTestCase;
use Tenantry\Tenancy;
use Tenantry\Testing\FakeTenant;

final class NotesTest extends WebTestCase
{
    public function testRequestsAndServicesRunAsTheTenant(): void
    {
        $acme = new FakeTenant('acme', ['db-dsn' => $_SERVER['TEST_DATABASE_URL']], $_SERVER['TENANTRY_SIGNING_KEY']);
        $client = static::createClient(server: $acme->server());
        $client->request('POST', '/notes?value=hello');

        $doctrine = static::getContainer()->get('doctrine');
        $notes = static::getContainer()->get(Tenancy::class)->run($acme->context, $doctrine->notes(...));
        $this->assertSame(['hello'], $notes);
    }
}
