services:
  _defaults: { autowire: true, autoconfigure: true, public: true }

  doctrine:
    class: App\Doctrine
    arguments: ['%env(DATABASE_URL)%', !tagged_iterator doctrine.middleware, '@cache.results']
  App\Doctrine: '@doctrine'
  cache.results: { parent: cache.adapter.redis, tags: [cache.pool] }

  App\Controller:
    arguments: { $files: '%kernel.project_dir%/var/files/%env(FILES_PREFIX)%' }
