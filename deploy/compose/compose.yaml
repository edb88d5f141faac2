# A landlord, the proxy and a sample app: docker compose up --build, then curl http://acme.localhost:8080
name: tenantry

x-tenantry: &tenantry
  build: ../..
  environment:
    LANDLORD_URL: postgres://postgres:${POSTGRES_PASSWORD:?choose a password of letters and digits}@landlord/postgres
    TENANTRY_ADMIN_TOKEN: ${TENANTRY_ADMIN_TOKEN:-}
  volumes:
    - ./tenantry.toml:/etc/tenantry/tenantry.toml:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  landlord:
    image: postgres:17
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - landlord:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the image's first, temporary server listens only on a socket.
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 30
    restart: unless-stopped

  setup:
    <<: *tenantry
    command: [landlord, setup]
    depends_on:
      landlord: { condition: service_healthy }

  seed:
    image: postgres:17
    command: [psql, --host, landlord, --username, postgres, --set, ON_ERROR_STOP=1, --file, /seed.sql]
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - ./seed.sql:/seed.sql:ro
    depends_on:
      setup: { condition: service_completed_successfully }

  # It publishes no port: whoever can reach the app directly can claim any tenant.
  app:
    image: python:3.13-slim
    command: [python, /app.py, 0.0.0.0, "3000"]
    user: nobody
    init: true
    volumes:
      - ./app.py:/app.py:ro
    restart: unless-stopped

  tenantry:
    <<: *tenantry
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9180:9180
    stop_grace_period: 50s
    depends_on:
      seed: { condition: service_completed_successfully }
      app: { condition: service_started }
    restart: unless-stopped

volumes:
  landlord:
