<?php

declare(strict_types=1);

namespace Tenantry\Harness;

/** A child process, which ends when nothing refers to it any more. */
final class Process
{
    private const PATIENCE_SECONDS = 120;

    private $handle;
    private string $log;

    public function __construct(array $command, ?string $folder = null, array $env = [])
    {
        $this->log = tempnam(getenv('SCRATCH'), 'log');
        $files = [['file', '/dev/null', 'r'], ['file', $this->log, 'a'], ['file', $this->log, 'a']];
        $this->handle = proc_open($command, $files, $pipes, $folder, $env + getenv());
    }

    public function __destruct()
    {
        proc_terminate($this->handle);
        proc_close($this->handle);
    }

    /** Runs a shell script, which must succeed, and gives its output. */
    public static function shell(string $script, string $folder, array $env = []): string
    {
        $process = new self(['sh', '-ec', $script], $folder, $env);
        $status = self::until(
            fn () => ($status = proc_get_status($process->handle))['running'] ? null : $status,
            $script,
        );
        if ($status['exitcode'] !== 0) {
            throw new \RuntimeException("`$script` failed:\n" . $process->output());
        }

        return $process->output();
    }

    public static function until(callable $condition, string $what): mixed
    {
        $deadline = time() + self::PATIENCE_SECONDS;
        while (!($result = $condition())) {
            if (time() > $deadline) {
                throw new \RuntimeException("Gave up waiting for: $what");
            }
            usleep(10_000);
        }

        return $result;
    }

    /** Waits for a condition that this process is to bring about. */
    public function await(callable $condition): mixed
    {
        return self::until(
            fn () => proc_get_status($this->handle)['running']
                ? $condition()
                : throw new \RuntimeException("The process ended:\n" . $this->output()),
            proc_get_status($this->handle)['command'],
        );
    }

    /** The address in the line that starts the way given. */
    public function address(string $line = '(?<!admin )listening on'): string
    {
        return $this->await(fn () => preg_match("~$line (http://[0-9.:]+)\s~", $this->output(), $m) ? $m[1] : null);
    }

    public function output(): string
    {
        return file_get_contents($this->log);
    }
}
