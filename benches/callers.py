"""A claimgate for each kind of caller that has no plain JWT, and requests that pass it."""

import hashlib
import json
import secrets
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.utils import base64url_encode
from rig import Rig, bearer, claims, get
from rounds import Load

# More than one core can verify in a second.
PROOFS_A_SECOND = 20_000


class Introspection(BaseHTTPRequestHandler):
    """Calls every token active. Each starts with its caller's number."""

    def do_POST(self) -> None:
        token = parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())["token"][0]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(claims(int(token.split("-")[0]), active=True)).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def opaque_tokens(rig: Rig, count: int) -> Load:
    """Each was asked about before, and its answer lasts the run."""
    tokens = [bearer(f"{number}-{secrets.token_urlsafe()}") for number in range(count)]
    with ThreadingHTTPServer(("127.0.0.1", 0), Introspection) as provider:
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        introspection = {"url": f"http://127.0.0.1:{provider.server_port}/", "ttl": "1h"}
        acme = rig.provider() | {"client": {"id": "gate", "secret": "s"}, "introspection": introspection}
        gate = rig.claimgate(providers={"acme": acme})
        for headers in tokens:
            get(gate.port, "/", headers)
        provider.shutdown()
    return Load(gate, rig.requests(tokens))


def api_keys(rig: Rig, count: int) -> Load:
    keys = [f"cgk_{secrets.token_hex()}" for _ in range(count)]
    users = {
        f"user-{number:06}": {
            "api_keys": f"sha256:{hashlib.sha256(key.encode()).hexdigest()}",
            "email": f"user-{number:06}@example.com",
            "groups": ["staff", "sales"],
        }
        for number, key in enumerate(keys)
    }
    file = rig.write(json.dumps({"users": users}))
    gate = rig.claimgate(providers={"keys": {"accepts": "api_key"}}, users={"file": str(file)})
    return Load(gate, rig.requests(map(bearer, keys)))


def dpop(rig: Rig, count: int) -> Load:
    """A proof passes once, so each round gets new ones."""
    holders = [holder(rig, number) for number in range(count)]

    def requests(seconds: int) -> Path:
        return rig.requests((holders[n % count]() for n in range(PROOFS_A_SECOND * seconds)), "/orders")

    acme = rig.provider() | {"dpop": "require"}
    return Load(rig.claimgate(public_url="https://api.example.com", providers={"acme": acme}), requests)


def holder(rig: Rig, number: int) -> Callable[[], dict[str, str]]:
    """Gives what makes the headers of one more request, with this caller's token and ES256 key."""

    def digest(text: str) -> str:
        return base64url_encode(hashlib.sha256(text.encode()).digest()).decode()

    key = ec.generate_private_key(ec.SECP256R1())
    jwk = jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), as_dict=True)
    token = rig.sign(
        claims(number, cnf={"jkt": digest(json.dumps(jwk, sort_keys=True, separators=(",", ":")))})
    )
    request = {"htm": "GET", "htu": "https://api.example.com/orders", "ath": digest(token)}

    def headers() -> dict[str, str]:
        payload = request | {"iat": int(time.time()), "jti": secrets.token_urlsafe(16)}
        proof = jwt.encode(payload, key, "ES256", {"typ": "dpop+jwt", "jwk": jwk})
        return {"Authorization": f"DPoP {token}", "DPoP": proof}

    return headers
