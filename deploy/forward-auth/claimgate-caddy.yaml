listen: 127.0.0.1:4180
forward_auth: {convention: caddy}
trusted_proxies: [127.0.0.1]
providers:
  keycloak:
    preset: keycloak
    issuer: https://id.example.com/realms/acme
    audiences: [orders-api]
