listen: 0.0.0.0:4180
forward_auth: {convention: ingress-nginx}
# The addresses of the controller's pods. Keep other pods out with a NetworkPolicy.
trusted_proxies: [10.244.0.0/16]
providers:
  keycloak:
    preset: keycloak
    issuer: https://id.example.com/realms/acme
    audiences: [orders-api]
