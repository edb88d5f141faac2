<?php

declare(strict_types=1);

// Debian's packages each have an autoloader of their own.
$packages = [
    'Symfony/Bundle/FrameworkBundle', 'Symfony/Component/Console', 'Symfony/Component/Dotenv', 'Symfony/Component/Yaml',
    'Symfony/Component/Messenger', 'Symfony/Component/Messenger/Bridge/Redis', 'Symfony/Component/BrowserKit',
    'Doctrine/ORM',
];
foreach ($packages as $package) {
    require_once "$package/autoload.php";
}
require_once __DIR__ . '/vendor/autoload.php';

(new Symfony\Component\Dotenv\Dotenv())->bootEnv(__DIR__ . '/.env');

return new App\Kernel($_SERVER['APP_ENV'], false);
