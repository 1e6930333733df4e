"""Steady load while everything around the proxy misbehaves. It fails if any promise is broken."""

import http.client
import json
import os
import random
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from rig import (
    AUDIENCE,
    ISSUER,
    LOAD_CORE,
    Rig,
    Server,
    bearer,
    claims,
    free_port,
    get,
    open_rig,
    spoil,
    until,
)

DURATION = int(os.environ.get("SOAK_SECONDS", "300"))
CALLERS, MOST_REQUESTS, SLOW_CLIENTS = 8, 5_000_000, 50
BROKEN = ["bad token forwarded", "wrong identity", "good token refused", "lost request", "slow client kept"]


class Key:
    def __init__(self) -> None:
        self.private, self.id = ec.generate_private_key(ec.SECP256R1()), os.urandom(8).hex()

    def jwk(self) -> dict[str, object]:
        return jwt.algorithms.ECAlgorithm.to_jwk(self.private.public_key(), as_dict=True) | {"kid": self.id}

    def sign(self, number: int, **changes: object) -> str:
        return jwt.encode(claims(number, **changes), self.private, "ES256", {"kid": self.id})


class Provider(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), KeySet)
        self.published, self.mode = [Key(), Key()], "up"
        threading.Thread(target=self.serve_forever, daemon=True).start()


class KeySet(BaseHTTPRequestHandler):
    server: Provider

    def do_GET(self) -> None:
        mode = self.server.mode
        if mode == "hangs":
            time.sleep(1)
            return
        self.send_response(500 if mode == "fails" else 200)
        self.end_headers()
        keys = json.dumps({"keys": [key.jwk() for key in self.server.published]}).encode()
        self.wfile.write(os.urandom(2000) if mode == "returns rubbish" else keys)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Soak:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.provider, self.port = rig, Provider(), free_port()
        self.counts = Counter[str]()
        self.lock, self.done = threading.Lock(), threading.Event()
        # Good tokens use a key that the proxy is known to hold, bad ones a key that it is known not to.
        self.held, self.withdrawn = self.provider.published[0], Key()
        # Odd while the upstream restarts.
        self.upstream_epoch = 0
        self.upstream = self.start_upstream()
        source = {
            "issuer": ISSUER,
            "audiences": AUDIENCE,
            "jwks_url": f"http://127.0.0.1:{self.provider.server_port}/",
            "key_refresh": {"every": "300ms", "min_interval": "300ms"},
        }
        self.gate = rig.claimgate(
            upstream=f"http://127.0.0.1:{self.port}",
            providers={"acme": source},
            cache={"max_tokens": 500},
            log={},
            limits={"provider_timeout": "500ms", "header_timeout": "1s"},
        )

    def count(self, what: str) -> None:
        with self.lock:
            self.counts[what] += 1

    def start_upstream(self) -> Server:
        note_bad = "map $uri $bad { ~^/bad 1; }"
        answer = 'access_log bad.log combined if=$bad; return 200 "$http_x_forwarded_user $uri";'
        return self.rig.nginx(LOAD_CORE, note_bad, answer, self.port)

    def call(self, seed: int) -> None:
        chance, connection = (
            random.Random(seed),
            http.client.HTTPConnection("127.0.0.1", self.gate.port, timeout=30),
        )
        number, good, bad = 0, "", [""]
        for sent in range(MOST_REQUESTS // CALLERS):
            if self.done.is_set():
                break
            if sent % 8 == 0:
                number = chance.randrange(100_000)
                good = self.held.sign(number)
                bad = [spoil(good), self.held.sign(number, exp=1000)] * 10 + [self.withdrawn.sign(number)]
            is_bad, epoch = chance.random() < 0.2, self.upstream_epoch
            path = f"/{'bad' if is_bad else 'good'}/{seed}/{sent}"
            forged = {"X-Forwarded-User": "acme:root"}
            connection.request("GET", path, headers=bearer(chance.choice(bad) if is_bad else good) | forged)
            response = connection.getresponse()
            status, body = response.status, response.read().decode()
            if is_bad:
                self.count("bad token refused" if status in (401, 503) else "bad token forwarded")
            elif status == 200:
                self.count(
                    "good token served" if body == f"acme:user-{number:06} {path}" else "wrong identity"
                )
            elif status == 502:
                restarting = epoch % 2 or epoch != self.upstream_epoch
                self.count("502 while the upstream restarted" if restarting else "lost request")
            else:
                self.count("good token refused")
        connection.close()

    def status(self, key: Key) -> int:
        return get(self.gate.port, "/probe", bearer(key.sign(0)))[0]

    def keys_rotate(self) -> None:
        new, (current, oldest) = Key(), self.provider.published
        self.provider.published = [new, current]
        until("the new key is held", lambda: self.status(new) == 200)
        until("the oldest key is refused", lambda: self.status(oldest) == 401)
        self.held, self.withdrawn = new, oldest

    def provider_in_trouble(self, mode: str) -> Callable[[], None]:
        def fault() -> None:
            failures = 'key_fetches_total{provider="acme",result="failure"}'
            before, self.provider.mode = self.gate.metric(failures), mode
            until(f"the provider {mode}", lambda: self.gate.metric(failures) >= before + 2)
            self.config_reloads()
            self.provider.mode = "up"

        return fault

    def config_reloads(self) -> None:
        successes = 'config_reloads_total{result="success"}'
        before = self.gate.metric(successes)
        self.gate.process.send_signal(signal.SIGHUP)
        until("the config reloads", lambda: self.gate.metric(successes) > before)

    def upstream_restarts(self) -> None:
        self.upstream_epoch += 1
        self.upstream.stop()
        self.upstream = self.start_upstream()
        self.upstream_epoch += 1

    def slow_clients_hold_on(self) -> None:
        clients = [socket.create_connection(("127.0.0.1", self.gate.port), 10) for _ in range(SLOW_CLIENTS)]
        for client in clients[::2]:
            client.sendall(b"GET / HTTP/1.1\r\nHost:")
        for client in clients:
            with client:
                try:
                    self.count("slow client kept" if client.recv(1) else "slow client cut off")
                except TimeoutError:
                    self.count("slow client kept")

    def run(self) -> bool:
        faults = [self.keys_rotate, self.upstream_restarts, self.slow_clients_hold_on, self.config_reloads]
        faults += map(self.provider_in_trouble, ["hangs", "fails", "returns rubbish"])
        until("the proxy is ready", lambda: self.status(self.held) == 200)
        at_rest, memory, deadline = self.gate.descriptors(), list[float](), time.monotonic() + DURATION
        with ThreadPoolExecutor(CALLERS) as pool:
            callers = [pool.submit(self.call, seed) for seed in range(CALLERS)]
            try:
                while len(memory) < 4 or time.monotonic() < deadline:
                    for fault in faults:
                        fault()
                    memory.append(self.gate.mebibytes())
            finally:
                self.done.set()
        for caller in callers:
            caller.result()
        until("descriptors return to their number at rest", lambda: self.gate.descriptors() <= at_rest)

        self.counts["bad token forwarded"] += len((self.rig.folder / "bad.log").read_text().splitlines())
        early, late = max(memory[: len(memory) // 2]), max(memory[len(memory) // 2 :])
        print(f"{len(memory)} rounds of every fault")
        for what in [*sorted(set(self.counts) - set(BROKEN)), *BROKEN]:
            print(f"{self.counts[what]:10,} {what}")
        print(f"memory: at most {early:.1f} MiB in the first half, {late:.1f} MiB in the second")
        print(f"descriptors: {at_rest} before, {self.gate.descriptors()} after")
        exercised = self.counts["good token served"] > 0 and self.counts["bad token refused"] > 0
        return exercised and late <= early * 1.25 and not any(self.counts[what] for what in BROKEN)


if __name__ == "__main__":
    with open_rig() as opened:
        raise SystemExit(0 if Soak(opened).run() else "the soak failed")
