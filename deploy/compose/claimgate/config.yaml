upstream: http://127.0.0.1:80
admin: {listen: "0.0.0.0:4181"}
key_cache: {directory: /data/keys}

providers:
  keycloak:
    preset: keycloak
    # Callers reach Keycloak as localhost, and claimgate reaches it as keycloak.
    issuer: http://localhost:8080/realms/acme
    jwks_url: http://keycloak:8080/realms/acme/protocol/openid-connect/certs
    audiences: [orders-api]
