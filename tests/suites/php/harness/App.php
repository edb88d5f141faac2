<?php

declare(strict_types=1);

namespace Tenantry\Harness;

/** A copy of one of apps/, installed as its page in docs/ says. */
final class App
{
    public readonly string $folder;

    private function __construct(string ...$layers)
    {
        $this->folder = getenv('SCRATCH') . '/' . uniqid($layers[0]);
        mkdir($this->folder);
        $apps = dirname(__DIR__) . '/apps';
        foreach ($layers as $layer) {
            $this->shell('cp -R ' . escapeshellarg("$apps/$layer/.") . ' .');
        }
        copy("$apps/composer.json", "$this->folder/composer.json");
        $this->shell('mkdir -p bootstrap/cache storage/framework/sessions');
        $this->append('.env', 'DATABASE_URL="' . Stores::url('central') . "\"\nREDIS_URL=" . getenv('REDIS_URL'));
    }

    public static function plain(string $framework): self
    {
        $app = new self($framework);
        $app->shell('composer dump-autoload');
        if ($framework === 'symfony') {
            $app->append('config/packages/cache_namespace.yaml', Manual::block('php', 'yaml'));
        }

        return $app;
    }

    public static function adapted(string $framework): self
    {
        $app = new self($framework, "$framework-adapted");
        $app->append('.env', 'TENANTRY_SIGNING_KEY=' . Proxy::KEY);
        $app->shell(str_replace('/opt/tenantry', '"$ROOT"', Manual::block($framework, 'sh', 'composer require')));
        if ($framework === 'symfony') {
            $bundles = "$app->folder/config/bundles.php";
            $line = Manual::block('symfony', 'php', 'bundles.php');
            file_put_contents($bundles, str_replace('];', "$line];", file_get_contents($bundles)));
        }

        return $app;
    }

    public function shell(string $script, array $env = []): string
    {
        $composer = ['COMPOSER_HOME' => getenv('SCRATCH') . '/composer', 'COMPOSER_DISABLE_NETWORK' => '1'];
        $composer += ['COMPOSER_ALLOW_SUPERUSER' => '1', 'COMPOSER_NO_INTERACTION' => '1', 'COMPOSER_NO_AUDIT' => '1'];

        return Process::shell("tenantry() { \"\$TENANTRY\" \"\$@\"; }\n$script", $this->folder, $env + $composer);
    }

    /** One PHP process that serves every request. */
    public function serve(array $env = []): Process
    {
        return new Process(['php', dirname(__DIR__) . '/apps/serve.php'], $this->folder, $env);
    }

    private function append(string $file, string $text): void
    {
        file_put_contents("$this->folder/$file", "$text\n", FILE_APPEND);
    }
}
