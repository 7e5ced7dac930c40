# Mosquitto and the scheduler, both set up from config/: docker compose up
# To see the dashboard as well, set STREAMSCHED_HTTP=0.0.0.0:8080 and STREAMSCHED_HTTP_TOKEN.
# Or three NATS servers and two schedulers: docker compose up scheduler-a scheduler-b
name: streamsched

services:
  mosquitto:
    image: eclipse-mosquitto:2
    # The shipped config listens on loopback, where no other container could reach it.
    # Nor need it stay root: the image's own user can save in the volume.
    command:
      - sh
      - -c
      - >-
        sed 's/^listener 1883 127.0.0.1/listener 1883/; s/^user root/user mosquitto/'
        /config/mosquitto.conf > /tmp/mosquitto.conf
        && exec mosquitto -c /tmp/mosquitto.conf
    working_dir: /mosquitto/data
    volumes:
      - ./config:/config:ro
      - mosquitto-data:/mosquitto/data
    ports:
      - "127.0.0.1:1883:1883"
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -t, health, -E, -W, "3"]
      interval: 10s
      timeout: 5s
    stop_grace_period: 1m  # time to save a long queue
    restart: unless-stopped

  streamsched:
    build: .
    command: serve --config /config/streamsched.toml --broker mqtt://mosquitto:1883 --data /data
    environment:
      - STREAMSCHED_HTTP
      - STREAMSCHED_HTTP_TOKEN
    volumes:
      - ./config:/config:ro
      - streamsched-data:/data
    ports:
      - "127.0.0.1:8080:8080"
    depends_on:
      - mosquitto  # the scheduler waits for it by itself
    cap_drop: [ALL]
    restart: unless-stopped

  nats-1: &nats
    profiles: [cluster]
    image: nats:2-alpine
    command: nats-server --config /etc/streamsched/cluster/nats.conf
    working_dir: /data
    restart: unless-stopped
    environment: &nats-environment
      NATS_NAME: nats-1
      NATS_HOST: 0.0.0.0
      NATS_ROUTES: '["nats://nats-1:6222", "nats://nats-2:6222", "nats://nats-3:6222"]'
    volumes:
      - ./config:/etc/streamsched:ro
      - nats-1-data:/data
    ports:
      - "127.0.0.1:1884:1883"

  nats-2:
    <<: *nats
    environment:
      <<: *nats-environment
      NATS_NAME: nats-2
    volumes:
      - ./config:/etc/streamsched:ro
      - nats-2-data:/data
    ports:
      - "127.0.0.1:1885:1883"

  nats-3:
    <<: *nats
    environment:
      <<: *nats-environment
      NATS_NAME: nats-3
    volumes:
      - ./config:/etc/streamsched:ro
      - nats-3-data:/data
    ports:
      - "127.0.0.1:1886:1883"

  scheduler-a: &scheduler
    profiles: [cluster]
    build: .
    command: serve --config /etc/streamsched/cluster/streamsched.toml --node a
    environment:
      - STREAMSCHED_HTTP
      - STREAMSCHED_HTTP_TOKEN
    volumes:
      - ./config:/etc/streamsched:ro
    ports:
      - "127.0.0.1:8081:8080"
    depends_on: [nats-1, nats-2, nats-3]
    cap_drop: [ALL]
    restart: unless-stopped

  scheduler-b:
    <<: *scheduler
    command: serve --config /etc/streamsched/cluster/streamsched.toml --node b
    ports:
      - "127.0.0.1:8082:8080"

volumes:
  mosquitto-data:
  streamsched-data:
  nats-1-data:
  nats-2-data:
  nats-3-data:
