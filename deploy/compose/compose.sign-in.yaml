# Adds browser sign-in, with its sessions in Redis:
#   docker compose -f compose.yaml -f compose.sign-in.yaml up --wait
services:
  firewall:
    networks:
      store: {}

  claimgate:
    environment:
      CLAIMGATE_CONFIG: /etc/claimgate/sign-in.yaml
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set it with `openssl rand -hex 32`}
      STORE_KEY: ${STORE_KEY:?set it with `openssl rand -hex 32`}
    depends_on: [redis]

  redis:
    image: redis:7.4
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD}"]
    volumes: ["redis:/data"]
    networks: [store]

networks:
  store:
    internal: true

volumes:
  redis:
