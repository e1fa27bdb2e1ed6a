# Three nodes for trying things out, on 127.0.0.1:9092, 9093 and 9094 of the host. They have no TLS and no login.
#
#   docker compose --file packaging/compose.yaml up --build

x-node: &node
  build:
    context: ..
    dockerfile: packaging/Dockerfile
  restart: on-failure
  # A stop hands leaderships over for up to 20 s.
  stop_grace_period: 40s
  read_only: true
  cap_drop: [ALL]

services:
  node1:
    <<: *node
    command: >-
      --node-id=1 --data-dir=/var/lib/anabranch --listen=0.0.0.0:9092 --advertise=127.0.0.1:9092 --http-listen=off
      --peer-listen=0.0.0.0:9101 --peers=1@node1:9101,2@node2:9102,3@node3:9103
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["node1:/var/lib/anabranch"]
  node2:
    <<: *node
    command: >-
      --node-id=2 --data-dir=/var/lib/anabranch --listen=0.0.0.0:9093 --advertise=127.0.0.1:9093 --http-listen=off
      --peer-listen=0.0.0.0:9102 --peers=1@node1:9101,2@node2:9102,3@node3:9103
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["node2:/var/lib/anabranch"]
  node3:
    <<: *node
    command: >-
      --node-id=3 --data-dir=/var/lib/anabranch --listen=0.0.0.0:9094 --advertise=127.0.0.1:9094 --http-listen=off
      --peer-listen=0.0.0.0:9103 --peers=1@node1:9101,2@node2:9102,3@node3:9103
    ports: ["127.0.0.1:9094:9094"]
    volumes: ["node3:/var/lib/anabranch"]

volumes:
  node1:
  node2:
  node3:
