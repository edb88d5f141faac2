<?php

declare(strict_types=1);

require 'Illuminate/autoload.php';
require __DIR__ . '/../vendor/autoload.php';
