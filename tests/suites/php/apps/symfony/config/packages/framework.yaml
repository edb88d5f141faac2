framework:
  secret: not-a-secret
  error_controller: App\Controller::error
  router: { utf8: true }
  session:
    storage_factory_id: session.storage.factory.native
    handler_id: session.handler.native_file
    save_path: '%kernel.project_dir%/var/sessions'
  cache:
    app: cache.adapter.redis
    default_redis_provider: '%env(REDIS_URL)%'
