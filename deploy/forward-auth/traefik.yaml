# Dynamic configuration for Traefik 3:
#   traefik --entryPoints.web.address=:8080 --providers.file.filename=traefik.yaml
http:
  routers:
    # claimgate's public endpoints, if you use sign-in, the token service or `protected_resources`.
    claimgate:
      rule: >-
        PathRegexp(`^/oauth2/(start|sign_in|callback|sign_out|signed_out)$`) ||
        PathRegexp(`^/oauth2/(userinfo|apply|backchannel_logout|token|revoke|jwks)$`) ||
        PathRegexp(`^/\.well-known/(oauth-authorization-server|openid-configuration|oauth-protected-resource(/.*)?)$`)
      priority: 3
      middlewares: [no-upgrade, no-forgeries]
      service: claimgate
    app-websocket:
      rule: HeaderRegexp(`Connection`, `(?i)\bupgrade\b`) && HeaderRegexp(`Upgrade`, `(?i)^websocket$`)
      priority: 2
      middlewares: [websocket-only, no-forgeries, ask-claimgate]
      service: app
    app:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [no-upgrade, no-forgeries, ask-claimgate]
      service: app

  middlewares:
    # One of these two replaces the caller's Connection, which could name a header of claimgate's for
    # removal, and its Upgrade, which could open an h2c tunnel whose requests nobody checks.
    no-upgrade:
      headers:
        customRequestHeaders: {Connection: "", Upgrade: ""}
    websocket-only:
      headers:
        customRequestHeaders: {Connection: Upgrade, Upgrade: websocket}

    # What only claimgate or Traefik may say. An empty value removes the caller's.
    no-forgeries:
      headers:
        customRequestHeaders:
          # Add any custom identity header, here and below.
          X-Forwarded-User: ""
          X-Forwarded-Email: ""
          X-Forwarded-Preferred-Username: ""
          X-Forwarded-Groups: ""
          X-Auth-Scopes: ""
          X-Auth-Provider: ""
          X-Auth-Subject: ""
          X-Original-Method: ""
          X-Original-Uri: ""
          Forwarded: ""

    ask-claimgate:
      forwardAuth:
        address: http://127.0.0.1:4180/oauth2/auth
        trustForwardHeader: false
        # Leave `authRequestHeaders` out: claimgate must see every header, to refuse the forged ones.
        authResponseHeaders:
          - X-Forwarded-User
          - X-Forwarded-Email
          - X-Forwarded-Preferred-Username
          - X-Forwarded-Groups
          - X-Auth-Scopes
          - X-Auth-Provider
          - X-Auth-Subject
          - Cookie
          - Authorization

  services:
    app:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:3000"}]
    claimgate:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:4180"}]
