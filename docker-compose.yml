# Mosquitto, PostgreSQL and the service. `docker compose up -d --wait` needs nothing edited; see docs/deploy.md.
# A service is switched off by having no replicas. A profile would hide its containers from `down`, and they would keep
# their volumes from `down -v`.
name: chargetwin

x-guarded: &guarded
  security_opt: ["no-new-privileges:true"]
  logging: { driver: local } # which rotates, as the default does not

x-mosquitto: &mosquitto
  <<: *guarded
  image: eclipse-mosquitto:2.0.23
  env_file: [deploy/prefixes.env]

x-chargetwin: &chargetwin
  <<: *guarded
  build: .
  pull_policy: build # or `up` would keep the image of an older checkout
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  # Makes the secrets that are missing, and ends. Every other container mounts only its own.
  secrets:
    <<: *mosquitto
    entrypoint: [sh, /deploy/secrets.sh]
    network_mode: none
    environment:
      DEMO: ${DEMO:-0}
    volumes:
      - ./deploy:/deploy:ro
      - chargetwin-secrets:/secrets/chargetwin
      - demo-secrets:/secrets/demo
      - mosquitto-secrets:/secrets/mosquitto
      - postgres-secrets:/secrets/postgres
      - mosquitto-accounts:/accounts

  mosquitto:
    <<: *mosquitto
    entrypoint: [sh, /deploy/mosquitto/start.sh]
    init: true # BusyBox's timeout, which accounts.sh uses, leaves a process to be reaped
    restart: unless-stopped
    stop_grace_period: 60s # it writes its queue to disk as it stops
    depends_on:
      secrets: { condition: service_completed_successfully }
    ports:
      - "${MQTT_PORT:-1883}:1883"
      - "${MQTTS_PORT:-8883}:8883"
    environment:
      DEMO: ${DEMO:-0} # a change recreates the broker, which loads the accounts with or without @demo
      XDG_CONFIG_HOME: /secrets # where mosquitto_sub finds @reader's password, which so stays out of process lists
    volumes:
      - ./deploy/mosquitto:/deploy/mosquitto:ro
      - mosquitto-secrets:/secrets:ro
      - mosquitto-accounts:/accounts
      - mosquitto-data:/mosquitto/data
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -t, twins/status, -E, -W, "5"] # signs in and subscribes
      interval: 10s
      timeout: 8s
      retries: 6
      start_period: 60s

  postgres:
    <<: *guarded
    image: postgres:17.12-alpine3.23
    restart: unless-stopped
    stop_grace_period: 60s
    shm_size: 256mb
    depends_on:
      secrets: { condition: service_completed_successfully }
    environment:
      POSTGRES_USER: chargetwin
      POSTGRES_DB: chargetwin
      POSTGRES_PASSWORD_FILE: /secrets/password
      PGUSER: chargetwin # for psql, pg_dump and the health check
    volumes:
      - ./deploy/postgres:/deploy/postgres:ro
      - postgres-secrets:/secrets:ro
      - postgres-data:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that sets up a new database already answers on the socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 60s

  chargetwin:
    <<: *chargetwin
    entrypoint: [python, /deploy/service/start.py]
    command: [serve]
    stop_grace_period: 60s # it commits what has arrived, and saves every twin
    depends_on:
      mosquitto: { condition: service_healthy }
      postgres: { condition: service_healthy }
    ports:
      - "${HTTP_PORT:-127.0.0.1:8000}:8000"
    env_file:
      - { path: deploy/chargetwin.env, required: false }
      - deploy/prefixes.env
    environment:
      CHARGETWIN_CONFIG: /config/chargetwin.toml
      CHARGETWIN_HTTP: 0.0.0.0:8000
      CHARGETWIN_TOKEN_FILE: /secrets/token
      CHARGETWIN_READ_TOKEN_FILE: /secrets/read_token
      CHARGETWIN_DB_FILE: /secrets/db
      CHARGETWIN_BROKER: mqtt://mosquitto:1883
      CHARGETWIN_CLIENT_ID_FILE: /secrets/client_id
      CHARGETWIN_BROKER_USERNAME: "@service"
      CHARGETWIN_BROKER_PASSWORD_FILE: /secrets/broker_password
    volumes:
      - ./deploy/config:/config:ro
      - ./deploy/service:/deploy/service:ro
      - chargetwin-secrets:/secrets:ro
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      timeout: 8s
      retries: 3
      start_period: 60s

  demo:
    <<: *chargetwin
    deploy: { replicas: "${DEMO:-0}" }
    command: [simulate]
    depends_on:
      mosquitto: { condition: service_healthy }
      chargetwin: { condition: service_healthy }
    env_file: [deploy/prefixes.env]
    environment:
      CHARGETWIN_BROKER: mqtt://mosquitto:1883
      CHARGETWIN_BROKER_USERNAME: "@demo"
      CHARGETWIN_BROKER_PASSWORD_FILE: /secrets/broker_password
    volumes:
      - demo-secrets:/secrets:ro

volumes:
  chargetwin-secrets:
  demo-secrets:
  mosquitto-accounts:
  mosquitto-data:
  mosquitto-secrets:
  postgres-data:
  postgres-secrets:
