# RabbitMQ in Mosquitto's place, and workers in the service's. See docs/reference/cluster.md.
#   docker compose -f docker-compose.yml -f docker-compose.cluster.yml up -d --wait

x-guarded: &guarded
  security_opt: ["no-new-privileges:true"]
  logging: { driver: local }
  restart: unless-stopped
  stop_grace_period: 60s

services:
  mosquitto: &off
    deploy: { replicas: 0 }
  chargetwin: *off
  demo: *off

  secrets:
    entrypoint: [sh, /deploy/cluster/secrets.sh]
    volumes:
      - rabbitmq-secrets:/secrets/rabbitmq

  rabbitmq:
    <<: *guarded
    image: rabbitmq:4.2.9-alpine
    hostname: rabbitmq # its data is filed under this name
    entrypoint: [sh, /deploy/cluster/start.sh]
    depends_on:
      secrets: { condition: service_completed_successfully }
    ports:
      - "${MQTT_PORT:-1883}:1883"
    env_file: [deploy/prefixes.env]
    environment:
      RABBITMQ_CONFIG_FILE: /deploy/cluster/rabbitmq.conf
      RABBITMQ_ENABLED_PLUGINS_FILE: /deploy/cluster/enabled_plugins
      ERL_MAX_PORTS: 65536 # or rabbitmqctl takes memory for as many open files as the host allows
    volumes:
      - ./deploy/cluster:/deploy/cluster:ro
      - rabbitmq-secrets:/secrets:ro
      - rabbitmq-data:/var/lib/rabbitmq
    healthcheck:
      # Not rabbitmq-diagnostics: run as root before the server is up, it makes a cookie that the server cannot read.
      test: [CMD, sh, -c, "netstat -ltn | grep -q :5672 && netstat -ltn | grep -q :1883"]
      interval: 10s
      timeout: 8s
      retries: 6
      start_period: 120s

  worker:
    <<: *guarded
    build: .
    pull_policy: build
    entrypoint: [python, /deploy/service/start.py]
    command: [worker]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    deploy: { replicas: 2 }
    depends_on:
      rabbitmq: { condition: service_healthy }
      postgres: { condition: service_healthy }
    ports:
      - "${HTTP_PORTS:-127.0.0.1:8000-8007}:8000" # each worker takes one
    env_file:
      - { path: deploy/chargetwin.env, required: false }
      - deploy/prefixes.env
    environment:
      CHARGETWIN_CONFIG: /config/chargetwin.toml
      CHARGETWIN_HTTP: 0.0.0.0:8000
      CHARGETWIN_TOKEN_FILE: /secrets/token
      CHARGETWIN_READ_TOKEN_FILE: /secrets/read_token
      CHARGETWIN_DB_FILE: /secrets/db
      CHARGETWIN_AMQP_FILE: /secrets/amqp
      CHARGETWIN_BROKER: mqtt://rabbitmq:1883
      CHARGETWIN_BROKER_USERNAME: "@service"
      CHARGETWIN_BROKER_PASSWORD_FILE: /secrets/broker_password
      CHARGETWIN_CLIENT_ID_FILE: /secrets/client_id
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

volumes:
  rabbitmq-data:
  rabbitmq-secrets:
