"""The token service against standard clients, and outbound calls against oidc-provider."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import BINARY, HERE, SHARED_SECRET_PROVIDER, bearer, fetch, free_port, run, token


def test_openid_client_uses_every_grant_and_jose_verifies_across_a_rotation(lab):
    run(BINARY, "keygen", "--out", lab.folder / "partner")
    password_hash = run(BINARY, "users", "hash-password", input="open sesame\n").strip()
    users = {"users": {"jdoe": {"identities": "partner:ssouser", "password_hash": password_hash}}}
    partner = {
        "issuer": "partnerApi",
        "audiences": "/authToken",
        "key_files": "partner.pub",
        "single_use": True,
    }
    service = {
        "grants": ["jwt_bearer", "token_exchange", "password", "refresh_token"],
        "audiences": "orders-api",
        "scopes": "read",
        "optional_scopes": "write",
        "rotate_every": "6s",
        "publish_ahead": "3s",
        "assertion_lifetime": "4s",
    }
    port = free_port()
    gate = lab.gate(
        port,
        public_url=f"http://127.0.0.1:{port}",
        providers={"partner": partner},
        users={"file": str(lab.write("users.yaml", users))},
        headers={"X-Assertion": {"field": "assertion"}},
        token_service=service,
    )
    run("node", HERE / "oauth_client.js", gate.url, lab.folder / "partner.key", timeout=120)


def test_two_replicas_on_redis_accept_one_jti_exactly_once_and_share_their_key(lab):
    settings = {
        "public_url": "https://api.example.com",
        "store": lab.redis().store,
        "providers": {"p": SHARED_SECRET_PROVIDER["p"] | {"single_use": True}},
        "token_service": {"grants": "jwt_bearer", "audiences": "orders-api"},
    }
    gates = [lab.gate(**settings), lab.gate(**settings)]
    with ThreadPoolExecutor(16) as pool:
        for jti in range(25):
            urls, headers = [f"{gate.url}/oauth2/token" for gate in gates] * 8, bearer(token(jti=str(jti)))
            replies = list(pool.map(fetch, urls, [headers] * 16, [{}] * 16))
            assert Counter(reply.status for reply in replies) == {200: 1, 400: 15}
    issued = next(json.loads(reply.body)["access_token"] for reply in replies if reply.status == 200)
    assert [fetch(gate.url, bearer(issued)).status for gate in gates] == [200, 200]


@pytest.mark.parametrize(("credential", "status"), [("secret", 200), ("certificate", 200), ("wrong", 502)])
def test_outbound_client_credentials_from_oidc_provider_pass_a_second_gate(lab, keystore, credential, status):
    by_key = credential == "certificate"
    registered = {"client_id": "job", "grant_types": ["client_credentials"], "response_types": []}
    issuer = lab.provider(registered | (keystore.registration if by_key else {"client_secret": "secret"}))
    target = lab.gate(providers={"op": {"issuer": issuer, "audiences": "urn:billing"}})
    client, port = {"id": "job"} | (keystore.file if by_key else {"secret": credential}), free_port()
    entry = {"listen": f"127.0.0.1:{port}", "target": target.url, "provider": "op", "scopes": "read"}
    outbound = {"billing": entry | {"params": {"resource": "urn:billing"}}}
    lab.gate(providers={"op": {"issuer": issuer, "client": client}}, outbound=outbound)

    assert [fetch(f"http://127.0.0.1:{port}/invoices").status for _ in range(3)] == [status] * 3
    served = [(seen["x-forwarded-user"], seen["x-auth-scopes"]) for seen in lab.api.seen]
    grants = json.loads(fetch(f"{issuer}/test/grants").body)
    assert (served, grants) == (
        ([("op:job", "read")] * 3, {"client_credentials": 1}) if status == 200 else ([], {})
    )
