"""The proxies that claimgate is compared with, each set up to do as little as the job allows."""

import json

from rig import AUDIENCE, ISSUER, PROXY_CORE, TOOLS, Rig, Server, free_port


def nginx(rig: Rig) -> Server:
    reuse = "keepalive 64; keepalive_requests 1000000000;"
    pool = f"upstream app {{ server 127.0.0.1:{rig.upstream.port}; {reuse} }}"
    clear = 'proxy_set_header Connection ""; proxy_set_header Authorization "";'
    return rig.nginx(PROXY_CORE, pool, f"proxy_http_version 1.1; {clear} proxy_pass http://app;")


def haproxy(rig: Rig) -> Server:
    port = free_port()
    refuse = "http-request return status 401 unless"
    config = f"""
global
    nbthread 1
    maxconn 1000
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    http-reuse always
listen gate
    bind 127.0.0.1:{port}
    http-request set-var(txn.token) http_auth_bearer
    {refuse} {{ var(txn.token),jwt_verify(RS256,"{rig.pem}") -m int 1 }}
    {refuse} {{ var(txn.token),jwt_payload_query('$.iss') -m str {ISSUER} }}
    {refuse} {{ var(txn.token),jwt_payload_query('$.aud') -m str {AUDIENCE} }}
    http-request set-var(txn.now) date
    {refuse} {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
    http-request set-header X-Forwarded-User %[var(txn.token),jwt_payload_query('$.sub')]
    http-request del-header Authorization
    server app 127.0.0.1:{rig.upstream.port}
"""
    return rig.start(PROXY_CORE, port, ["/usr/sbin/haproxy", "-db", "-f", rig.write(config)])


def envoy(rig: Rig, *, cache: bool) -> Server:
    def typed(name: str, **settings: object) -> dict[str, object]:
        kind = f"type.googleapis.com/envoy.extensions.filters.{name}"
        return {"name": name, "typed_config": {"@type": kind, **settings}}

    def address(port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    provider = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"filename": str(rig.jwks)},
        "claim_to_headers": [{"header_name": "x-forwarded-user", "claim_name": "sub"}],
        **({"jwt_cache_config": {"jwt_cache_size": 10000}} if cache else {}),
    }
    everything = {"match": {"prefix": "/"}}
    rules = [everything | {"requires": {"provider_name": "acme"}}]
    host = {"name": "app", "domains": ["*"], "routes": [everything | {"route": {"cluster": "app"}}]}
    manager = typed(
        "network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="gate",
        generate_request_id=False,
        route_config={"virtual_hosts": [host]},
        http_filters=[
            typed("http.jwt_authn.v3.JwtAuthentication", providers={"acme": provider}, rules=rules),
            typed("http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True),
        ],
    )
    port, endpoints = free_port(), [{"lb_endpoints": [{"endpoint": address(rig.upstream.port)}]}]
    resources = {
        "listeners": [address(port) | {"filter_chains": [{"filters": [manager]}]}],
        "clusters": [{"name": "app", "load_assignment": {"cluster_name": "app", "endpoints": endpoints}}],
    }
    config = rig.write(json.dumps({"static_resources": resources}), ".json")
    options = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    return rig.start(PROXY_CORE, port, [TOOLS / "envoy", "-c", config, *options])
