upstream: http://127.0.0.1:80
admin: {listen: "0.0.0.0:4181"}
key_cache: {directory: /data/keys}
public_url: http://localhost:4180

store:
  redis: redis://:${env:REDIS_PASSWORD}@redis:6379
  encryption_key: ${env:STORE_KEY}

providers:
  keycloak:
    preset: keycloak
    audiences: [orders-api]
    client: {id: orders-web, secret: sample-secret}
    # Where browsers reach Keycloak.
    issuer: http://localhost:8080/realms/acme
    authorization_url: ${issuer}/protocol/openid-connect/auth
    end_session_url: ${issuer}/protocol/openid-connect/logout
    # Where claimgate does.
    jwks_url: http://keycloak:8080/realms/acme/protocol/openid-connect/certs
    token_url: http://keycloak:8080/realms/acme/protocol/openid-connect/token

routes:
  - {name: pages, login: true}
