<?php

declare(strict_types=1);

namespace Tenantry\Symfony;

use Symfony\Component\Config\Definition\Builder\TreeBuilder;
use Symfony\Component\Config\Definition\ConfigurationInterface;

/** The keys of config/packages/tenantry.yaml. */
final class Configuration implements ConfigurationInterface
{
    public function getConfigTreeBuilder(): TreeBuilder
    {
        $tree = new TreeBuilder('tenantry');
        $keys = $tree->getRootNode()->children();
        $keys->arrayNode('keys')->defaultValue(['%env(default::TENANTRY_SIGNING_KEY)%'])->scalarPrototype();
        $keys->scalarNode('admin_url')->defaultValue('%env(default::TENANTRY_ADMIN_URL)%');
        $keys->scalarNode('admin_token')->defaultValue('%env(default::TENANTRY_ADMIN_TOKEN)%');
        $keys->arrayNode('connections')->defaultValue(['default'])->scalarPrototype();
        $keys->arrayNode('cache_pools')->defaultValue(['cache.app'])->scalarPrototype();

        return $tree;
    }
}
