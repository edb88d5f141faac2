<?php

declare(strict_types=1);

namespace App;

use Symfony\Component\Messenger\Handler\Acknowledger;
use Symfony\Component\Messenger\Handler\BatchHandlerInterface;
use Symfony\Component\Messenger\Handler\BatchHandlerTrait;

final class BatchHandler implements BatchHandlerInterface
{
    use BatchHandlerTrait;

    public function __construct(private Doctrine $doctrine)
    {
    }

    public function __invoke(AddNoteNow $message, ?Acknowledger $ack = null)
    {
        return $this->handle($message, $ack);
    }

    private function shouldFlush(): bool
    {
        return count($this->jobs) >= 2;
    }

    private function process(array $jobs): void
    {
        foreach ($jobs as [$message, $ack]) {
            $this->doctrine->addNote($message->body);
            $ack->ack();
        }
    }
}
