static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 8080}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: app
                use_remote_address: true
                # No other upgrade: after one to h2c, requests would pass unchecked.
                upgrade_configs: [{upgrade_type: websocket}]
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        # claimgate's public endpoints, if you use sign-in, the token service or `protected_resources`.
                        - match:
                            safe_regex: {regex: "/oauth2/(start|sign_in|callback|sign_out|signed_out)"}
                          route: {cluster: claimgate}
                          typed_per_filter_config: &unchecked
                            claimgate:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match:
                            safe_regex: {regex: "/oauth2/(userinfo|apply|backchannel_logout|token|revoke|jwks)"}
                          route: {cluster: claimgate}
                          typed_per_filter_config: *unchecked
                        - match:
                            safe_regex: {regex: "/[.]well-known/(oauth-authorization-server|openid-configuration)"}
                          route: {cluster: claimgate}
                          typed_per_filter_config: *unchecked
                        - match:
                            safe_regex: {regex: "/[.]well-known/oauth-protected-resource(/.*)?"}
                          route: {cluster: claimgate}
                          typed_per_filter_config: *unchecked
                        # A CORS preflight needs no token, so claimgate must see whether it has a body.
                        - match:
                            prefix: /
                            headers: [{name: ":method", string_match: {exact: OPTIONS}}]
                          route: {cluster: app}
                          typed_per_filter_config:
                            claimgate:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body: {max_request_bytes: 1, allow_partial_message: true}
                        - match: {prefix: /}
                          route: {cluster: app}
                http_filters:
                  # What only a proxy may say about a request.
                  - name: no-forgeries
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: forwarded
                          - remove: x-forwarded-host
                          - remove: x-forwarded-method
                          - remove: x-forwarded-port
                          - remove: x-forwarded-prefix
                          - remove: x-forwarded-uri
                          - remove: x-original-method
                          - remove: x-original-uri
                          - remove: x-real-ip
                  - name: claimgate
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # claimgate must see every header, to name the forged ones for removal.
                      allowed_headers:
                        patterns:
                          - safe_regex: {regex: ".*"}
                      http_service:
                        server_uri: {uri: "http://claimgate", cluster: claimgate, timeout: 11s}
                        path_prefix: /oauth2/auth
                        authorization_response:
                          # Add any custom identity header whose name does not start with X-.
                          allowed_upstream_headers:
                            patterns:
                              - prefix: x-
                              - exact: cookie
                              - exact: authorization
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}
    - name: claimgate
      load_assignment:
        cluster_name: claimgate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 4180}
