<?xml version="1.0"?>
<phpunit bootstrap="bootstrap.php" cacheResult="false" failOnRisky="true" failOnWarning="true">
  <testsuites>
    <testsuite name="php">
      <directory>cases</directory>
    </testsuite>
  </testsuites>
</phpunit>
