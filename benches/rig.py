"""What the benchmarks share: pinned processes, tokens, an upstream and wrk, all on loopback."""

import http.client
import json
import os
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import jwt
import yaml
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("CLAIMGATE", ROOT / "target/release/claimgate"))
TOOLS = Path(sys.executable).parent
PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
ISSUER = "https://id.example.com/realms/acme"
AUDIENCE = "orders-api"
CONNECTIONS = 32
PORTS = cycle(range(10_000, 11_000))
ROUNDS = int(os.environ.get("ROUNDS", "15"))
SECONDS = int(os.environ.get("SECONDS_PER_ROUND", "1"))


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    port: int

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def mebibytes(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float


@dataclass(frozen=True)
class Load:
    """Requests for one server, each of which must get `status`."""

    server: Server
    # A file, or what makes a new one that lasts so many seconds.
    requests: Path | Callable[[int], Path]
    status: int = 200

    def run(self, seconds: int) -> Sample:
        requests = self.requests(seconds) if callable(self.requests) else self.requests
        before = self.server.cpu_seconds()
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", ROOT / "benches/load.lua"]
        target = [f"http://127.0.0.1:{self.server.port}", "--", requests, self.status]
        output = subprocess.check_output(pinned(LOAD_CORE, ["wrk", *options, *target]), text=True)
        cpu = self.server.cpu_seconds() - before
        if callable(self.requests):
            requests.unlink()
        result = json.loads(output.splitlines()[-1])
        if result["wrong"] or result["errors"] or not result["requests"]:
            raise SystemExit(f"{self.server.process.args!r}: not every answer was {self.status}: {result}")
        count = result["requests"]
        return Sample(cpu * 1e6 / count, count * 1e6 / result["us"], result["p50"] / 1e3, result["p99"] / 1e3)


def medians(loads: Sequence[Load]) -> list[Sample]:
    """Interleaves the loads, so that drift in the machine's speed hits them alike."""
    for load in loads:
        load.run(1)
    rounds = [[load.run(SECONDS) for load in loads] for _ in range(ROUNDS)]
    columns = ([astuple(sample) for sample in samples] for samples in zip(*rounds, strict=True))
    return [Sample(*map(statistics.median, zip(*rows, strict=True))) for rows in columns]


def pinned(core: int, command: Iterable[object]) -> list[str]:
    return ["taskset", "-c", str(core), *map(str, command)]


def free_port() -> int:
    """A port below the range that the kernel hands out, so that nothing takes it before it is bound."""
    while True:
        port = next(PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except ConnectionError:
            pass
        time.sleep(0.02)
    raise SystemExit(f"timed out waiting until {what}")


def get(port: int, path: str, headers: dict[str, str]) -> tuple[int, http.client.HTTPMessage, str]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    reply = response.status, response.headers, response.read().decode()
    connection.close()
    return reply


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def claims(number: int, **changes: object) -> dict[str, object]:
    now = int(time.time())
    return {
        "iss": ISSUER,
        "aud": AUDIENCE,
        "sub": f"user-{number:06}",
        "iat": now,
        "exp": now + 7200,
        "email": f"user-{number:06}@example.com",
        "groups": ["staff", "sales"],
        "scope": "orders:read orders:write",
    } | changes


def spoil(token: str) -> str:
    """Changes a character late in the signature, so that the whole check has to run."""
    return token[:-20] + ("A" if token[-20] != "A" else "B") + token[-19:]


class Rig:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        self.stack = stack
        self.key = rsa.generate_private_key(65537, 2048)
        public = self.key.public_key()
        jwk = jwt.algorithms.RSAAlgorithm.to_jwk(public, as_dict=True) | {"kid": "k1", "alg": "RS256"}
        self.jwks = self.write(json.dumps({"keys": [jwk]}))
        self.pem = self.write(public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode())
        self.upstream = self.nginx(LOAD_CORE, "", 'return 200 "ok";')

    def write(self, content: str, suffix: str = "") -> Path:
        with tempfile.NamedTemporaryFile("w", dir=self.folder, suffix=suffix, delete=False) as file:
            file.write(content)
        return Path(file.name)

    def sign(self, payload: dict[str, object]) -> str:
        return jwt.encode(payload, self.key, "RS256", {"kid": "k1"})

    def requests(self, headers: Iterable[dict[str, str]], path: str = "/orders/{}") -> Path:
        """A file of requests for load.lua. `path` is filled with each one's number."""
        lines = ("\t".join([path.format(n), *map(": ".join, one.items())]) for n, one in enumerate(headers))
        return self.write("\n".join(lines))

    def start(self, core: int, port: int, command: Sequence[object]) -> Server:
        with (self.folder / f"{port}.log").open("ab") as log:
            server = Server(subprocess.Popen(pinned(core, command), cwd=self.folder, stderr=log), port)
        self.stack.callback(server.stop)

        def listens() -> bool:
            if server.process.poll() is not None:
                raise SystemExit((self.folder / f"{port}.log").read_text())
            socket.create_connection(("127.0.0.1", port)).close()
            return True

        until(f"{command[0]} listens", listens)
        return server

    def nginx(self, core: int, preamble: str, location: str, port: int = 0) -> Server:
        port = port or free_port()
        config = f"""
            daemon off; master_process off; pid {port}.pid; error_log stderr;
            events {{ worker_connections 4096; }}
            http {{
                access_log off; keepalive_requests 1000000000; {preamble}
                server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}
            }}"""
        return self.start(
            core, port, ["/usr/sbin/nginx", "-p", ".", "-e", "stderr", "-c", self.write(config)]
        )

    def provider(self, issuer: str = ISSUER) -> dict[str, Any]:
        return {"issuer": issuer, "audiences": AUDIENCE, "jwks_file": str(self.jwks)}

    def claimgate(self, **settings: object) -> "Claimgate":
        port, admin = free_port(), free_port()
        base = {
            "listen": f"127.0.0.1:{port}",
            "admin": {"listen": f"127.0.0.1:{admin}"},
            "upstream": f"http://127.0.0.1:{self.upstream.port}",
            "log": {"access": "off"},
            "providers": {"acme": self.provider()},
        }
        config = self.write(yaml.safe_dump(base | settings, sort_keys=False))
        server = self.start(PROXY_CORE, port, [BINARY, "serve", "--config", config])
        return Claimgate(server.process, port, admin, config)


@dataclass(frozen=True)
class Claimgate(Server):
    admin: int
    config: Path

    def metric(self, series: str) -> float:
        lines = get(self.admin, "/metrics", {})[2].splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"claimgate_{series}"))


@contextmanager
def open_rig() -> Iterator[Rig]:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.sched_setaffinity(0, {LOAD_CORE})
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        yield Rig(Path(folder), stack)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(section: str, text: str) -> None:
    """Prints a result. With UPDATE_DOCS set, it also replaces that section of docs/performance.md."""
    print(text, end="\n\n", flush=True)
    if os.environ.get("UPDATE_DOCS"):
        page, mark = ROOT / "docs/performance.md", f"<!-- {section} -->"
        before, _, after = page.read_text().split(mark)
        page.write_text(f"{before}{mark}\n{text}\n{mark}{after}")
