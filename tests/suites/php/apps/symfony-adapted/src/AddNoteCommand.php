<?php

declare(strict_types=1);

namespace App;

use Symfony\Component\Console\Attribute\AsCommand;
use Symfony\Component\Console\Command\Command;
use Symfony\Component\Console\Input\InputInterface;
use Symfony\Component\Console\Output\OutputInterface;

#[AsCommand('app:add-note')]
final class AddNoteCommand extends Command
{
    public function __construct(private Doctrine $doctrine)
    {
        parent::__construct();
        $this->addArgument('body');
    }

    protected function execute(InputInterface $input, OutputInterface $output): int
    {
        $this->doctrine->addNote($input->getArgument('body'));

        return self::SUCCESS;
    }
}
