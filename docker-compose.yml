# docker compose up --scale client=5     (docs/reference/compose.md has the settings)

x-container: &container
  image: hushcast-demo
  pull_policy: never
  entrypoint: [python, -m, hushcast.cli.compose]
  command: [client]
  environment:
    HUSHCAST_K: ${K:-}
    HUSHCAST_MODE: ${MODE:-}
    HUSHCAST_SCHEME: ${SCHEME:-}
    HUSHCAST_LOSS: ${LOSS:-}
    HUSHCAST_SEED: ${SEED:-}
    HUSHCAST_KILL: ${KILL:-}
  init: true  # a process with the id 1 could not kill itself
  read_only: true
  tmpfs: ["/tmp:size=256m"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  dns: [127.0.0.1]  # asking for the server before it is up must not reach an outside resolver

services:
  client:
    <<: *container
    build:
      context: .
      args: [BASE_IMAGE]
    deploy:
      replicas: 3

  # It learns at the server's desk that it is the curious one.
  curious:
    <<: *container
    depends_on: [client]

  # It starts last, so the name `client` lists every replica when it looks.
  server:
    <<: *container
    command: [server]
    depends_on: [client, curious]

networks:
  default:
    driver: bridge
    internal: true
    # Where bridged packets pass the host's firewall, Docker drops IPv4 multicast even within an internal
    # network, since a group lies outside its subnet. So the demo runs over IPv6.
    enable_ipv6: true
    ipam:
      config:
        - subnet: ${HUSHCAST_PREFIX:-fd68:7573:6863}::/64
          # Older engines leave IPv6 out of `internal`. A gateway that nobody holds closes that way out.
          aux_addresses:
            DefaultGatewayIPv6: ${HUSHCAST_PREFIX:-fd68:7573:6863}::ffff
