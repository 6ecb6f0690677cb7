# Four demos, which end by themselves and need no input. See docs/demos.md.
#
#   docker compose up --exit-code-from receiver          a file, through a proxy that loses $LOSS
#   docker compose up --attach-dependencies multicast    one sender, three receivers
#   docker compose up --attach-dependencies blackout     a blackout, one way and with feedback
#   docker compose up stream-sender stream-receiver      a live stream, with and without FEC
#
# Naming a service turns its profile on, and leaves the default demo out.
# No port is published. The network is not `internal`, as Docker drops multicast on those.

x-host: &host
  build: .
  init: true
  cap_drop: [ALL]

# A command's first --json event says that it can take packets at full speed.
x-health: &health
  interval: 1s
  retries: 120

x-multicast-receiver: &multicast-receiver
  <<: *host
  profiles: [multicast]
  command:
    - sh
    - -c
    - |
      fecstream proxy --listen 239.1.2.3:9000 --to 127.0.0.1:9001 --loss "$$LOSS" --seed "$$SEED" \
        --json >proxy.json &
      exec fecstream receive --listen 127.0.0.1:9001 --out received --overwrite --timeout 1m \
        --json >receiver.json
  healthcheck:
    <<: *health
    test: grep -q listening proxy.json && grep -q listening receiver.json

x-blackout-receiver: &blackout-receiver
  <<: *host
  profiles: [blackout]
  environment:
    LOSS: ${LOSS:-10%}
    BLACKOUT: ${BLACKOUT:-2s}
    BLACKOUT_AT: ${BLACKOUT_AT:-1s}
  command:
    - sh
    - -c
    - |
      fecstream proxy --listen :9000 --to 127.0.0.1:9001 --loss "$$LOSS" --delay 10ms --seed 1 \
        --blackout "$$BLACKOUT" --blackout-at "$$BLACKOUT_AT" --json >proxy.json 2>proxy.log &
      fecstream receive --listen 127.0.0.1:9001 --out received --overwrite --timeout 1m \
        --json >receiver.json
      status=$$?
      kill $$! && wait
      grep -e ^forward -e ^error proxy.log  # what the link dropped
      exit $$status
  healthcheck:
    <<: *health
    test: grep -q listening proxy.json && grep -q listening receiver.json

services:
  # The default: sender -> proxy -> receiver.

  sender:
    <<: *host
    environment:
      LOSS: ${LOSS:-30%}
      PLAN: ${PLAN:-}
      SIZE: ${SIZE:-25MB}
    command:
      - sh
      - -ec
      - |
        head -c "$$SIZE" /dev/urandom >random.bin
        fecstream send random.bin --to proxy:9000 --loss "$${PLAN:-$$LOSS}" --rate 100M
        # With --exit-code-from, the first service to end stops the rest: let it be the receiver.
        exec sleep 15
    depends_on:
      proxy: {condition: service_healthy}

  proxy:
    <<: *host
    environment:
      LOSS: ${LOSS:-30%}
    command:
      - sh
      - -c
      - |
        exec fecstream proxy --listen :9000 --to receiver:9000 --loss "$$LOSS" --seed 1 \
          --timeout 15s --json >proxy.json
    healthcheck:
      <<: *health
      test: grep -q listening proxy.json
    depends_on:
      receiver: {condition: service_healthy}

  receiver:
    <<: *host
    command:
      - sh
      - -c
      - |
        exec fecstream receive --listen :9000 --out received --overwrite --timeout 1m \
          --json >receiver.json
    healthcheck:
      <<: *health
      test: grep -q listening receiver.json

  # One sender, and three receivers that each have a proxy of their own on the group.

  multicast-sender:
    <<: *host
    profiles: [multicast]
    environment:
      LOSS: ${LOSS_3:-30%}
      PLAN: ${PLAN:-}
      SIZE: ${SIZE:-25MB}
    command:
      - sh
      - -ec
      - |
        head -c "$$SIZE" /dev/urandom >random.bin
        exec fecstream send random.bin --to 239.1.2.3:9000 --loss "$${PLAN:-$$LOSS}" --rate 100M
    depends_on:
      multicast-receiver-1: {condition: service_healthy}
      multicast-receiver-2: {condition: service_healthy}
      multicast-receiver-3: {condition: service_healthy}

  multicast-receiver-1:
    <<: *multicast-receiver
    environment:
      LOSS: ${LOSS_1:-5%}
      SEED: "1"

  multicast-receiver-2:
    <<: *multicast-receiver
    environment:
      LOSS: ${LOSS_2:-15%}
      SEED: "2"

  multicast-receiver-3:
    <<: *multicast-receiver
    environment:
      LOSS: ${LOSS_3:-30%}
      SEED: "3"

  # If this cannot start, `up` fails.
  multicast:
    <<: *host
    profiles: [multicast]
    command: [echo, all three receivers verified the file]
    depends_on:
      multicast-sender: {condition: service_completed_successfully}
      multicast-receiver-1: {condition: service_completed_successfully}
      multicast-receiver-2: {condition: service_completed_successfully}
      multicast-receiver-3: {condition: service_completed_successfully}

  # One file, sent one way and with feedback at once, over two links that go dark alike.

  blackout-sender:
    <<: *host
    profiles: [blackout]
    environment:
      LOSS: ${LOSS:-10%}
      PLAN: ${PLAN:-}
      BLACKOUT: ${BLACKOUT:-2s}
      OUTAGE: ${OUTAGE:-}
      SIZE: ${SIZE:-25MB}
    command:
      - sh
      - -c
      - |
        head -c "$$SIZE" /dev/urandom >random.bin
        fecstream send random.bin --to one-way-receiver:9000 --rate 100M \
          --loss "$${PLAN:-$$LOSS}" --outage "$${OUTAGE:-$$BLACKOUT}" 2>one-way &
        fecstream send random.bin --to feedback-receiver:9000 --rate 100M --feedback 2>feedback
        status=$$?
        wait $$! || status=$$?
        grep -v ^sending one-way feedback
        exit $$status
    depends_on:
      one-way-receiver: {condition: service_healthy}
      feedback-receiver: {condition: service_healthy}

  one-way-receiver: *blackout-receiver

  feedback-receiver: *blackout-receiver

  # If this cannot start, `up` fails.
  blackout:
    <<: *host
    profiles: [blackout]
    command: [echo, both receivers verified the file]
    depends_on:
      blackout-sender: {condition: service_completed_successfully}
      one-way-receiver: {condition: service_completed_successfully}
      feedback-receiver: {condition: service_completed_successfully}

  # The same frames as plain UDP and through fecstream, over two links that lose alike.

  stream-sender:
    <<: *host
    profiles: [stream]
    environment:
      LOSS: ${LOSS:-10%}
      PLAN: ${PLAN:-}
      FRAMES: ${FRAMES:-250}
      LATENCY: ${LATENCY:-120ms}
    command:
      - sh
      - -c
      - |
        exec python examples/side_by_side.py send stream-receiver:9000 stream-receiver:9001 \
          --frames "$$FRAMES" --loss "$${PLAN:-$$LOSS}" --latency "$$LATENCY"
    depends_on:
      stream-receiver: {condition: service_healthy}

  stream-receiver:
    <<: *host
    profiles: [stream]
    environment:
      LOSS: ${LOSS:-10%}
      FRAMES: ${FRAMES:-250}
    command:
      - bash
      - -c
      - |
        set -o pipefail
        fecstream proxy --listen :9000 --to 127.0.0.1:9100 --loss "$$LOSS" --seed 1 \
          --json >plain.json &
        fecstream proxy --listen :9001 --to 127.0.0.1:9101 --loss "$$LOSS" --seed 1 \
          --json >fec.json &
        python -u examples/side_by_side.py receive 127.0.0.1:9100 127.0.0.1:9101 \
          --frames "$$FRAMES" | tee receiver.log
    healthcheck:
      <<: *health
      test: >-
        grep -q listening plain.json && grep -q listening fec.json &&
        grep -q listening receiver.log
