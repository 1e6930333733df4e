"""Access tokens from the npm package oidc-provider."""

import json
from concurrent.futures import ThreadPoolExecutor

import jwt
from support import bearer, fetch, until

CLIENT = {
    "client_id": "job",
    "client_secret": "secret",
    "grant_types": ["client_credentials"],
    "response_types": [],
    "token_endpoint_auth_method": "client_secret_post",
}


def access_token(issuer, resource="urn:orders"):
    form = {"grant_type": "client_credentials", "client_id": "job", "client_secret": "secret"}
    reply = fetch(f"{issuer}/token", form=form | {"resource": resource, "scope": "read"})
    return json.loads(reply.body)["access_token"]


def test_it_is_found_by_discovery_and_only_our_audience_passes(lab):
    issuer = lab.provider(CLIENT)
    gate = lab.gate(providers={"op": {"issuer": issuer, "audiences": "urn:orders"}})
    assert fetch(gate.url, bearer(access_token(issuer))).status == 200
    assert fetch(gate.url, bearer(access_token(issuer, "urn:other"))).status == 401
    assert [(seen["x-forwarded-user"], seen["x-auth-scopes"]) for seen in lab.api.seen] == [
        ("op:job", "read")
    ]


def test_it_rotates_its_key_while_requests_flow(lab):
    issuer = lab.provider(CLIENT)
    gate = lab.gate(providers={"op": {"issuer": issuer, "audiences": "urn:orders"}})
    first = access_token(issuer)

    def call(number):
        if number == 100:
            fetch(f"{issuer}/test/rotate")
        text = access_token(issuer)
        return jwt.get_unverified_header(text)["kid"], fetch(gate.url, bearer(text)).status

    with ThreadPoolExecutor(4) as pool:
        key_ids, statuses = zip(*pool.map(call, range(200)), strict=True)
    assert (len(set(key_ids)), set(statuses)) == (2, {200})
    assert fetch(gate.url, bearer(first)).status == 200

    fetch(f"{issuer}/test/rotate")
    until("the third key is fetched", lambda: fetch(gate.url, bearer(access_token(issuer))).status == 200)
    assert fetch(gate.url, bearer(first)).status == 401
