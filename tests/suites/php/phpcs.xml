<?xml version="1.0"?>
<ruleset name="tenantry">
  <file>.</file>
  <file>../../../deploy/adapters/php</file>
  <arg name="extensions" value="php"/>
  <rule ref="PSR12"/>
  <rule ref="Generic.PHP.RequireStrictTypes"/>
  <rule ref="Generic.PHP.Syntax"/>
</ruleset>
