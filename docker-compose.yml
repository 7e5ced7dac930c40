# Mosquitto and the scheduler, both set up from config/: docker compose up
# To see the dashboard as well, set STREAMSCHED_HTTP=0.0.0.0:8080 and STREAMSCHED_HTTP_TOKEN.
name: streamsched

services:
  mosquitto:
    image: eclipse-mosquitto:2
    # The shipped config listens on loopback, where no other container could reach it.
    command:
      - sh
      - -c
      - >-
        sed 's/^listener 1883 127.0.0.1/listener 1883/' /config/mosquitto.conf > /tmp/mosquitto.conf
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

volumes:
  mosquitto-data:
  streamsched-data:
