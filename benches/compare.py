"""claimgate against Envoy, HAProxy and plain nginx, in one run."""

import os
from collections.abc import Iterable

import callers
import chart
import peers
import sessions
from rig import ROOT, Load, Rig, Server, bearer, claims, get, medians, open_rig, publish, spoil, table

TOKENS = 1000
SEEN, UNCACHED, BAD = "Tokens seen before", "Token caches off", "Bad signatures"
SIGNED_IN = "Signed-in browsers"


def check_that_they_check(rig: Rig, servers: Iterable[Server]) -> None:
    faulty = [claims(0, iss="other"), claims(0, aud="other"), claims(0, exp=1000)]
    for server in servers:
        if any(get(server.port, "/", bearer(rig.sign(payload)))[0] not in (401, 403) for payload in faulty):
            raise SystemExit(f"{server.process.args!r} lets a bad token through")


def measure(rig: Rig) -> None:
    tokens = [rig.sign(claims(number)) for number in range(TOKENS)]
    good, bad = rig.requests(map(bearer, tokens)), rig.requests(bearer(spoil(token)) for token in tokens)
    cached: dict[str, Server] = {
        "claimgate": rig.claimgate(),
        "Envoy": peers.envoy(rig, cache=True),
        "HAProxy": peers.haproxy(rig),
    }
    uncached = cached | {
        "claimgate": rig.claimgate(cache={"max_tokens": 0}),
        "Envoy": peers.envoy(rig, cache=False),
    }
    check_that_they_check(rig, [*cached.values(), *uncached.values()])

    first = cached | {"plain nginx": peers.nginx(rig)}
    loads = {(SEEN, name): Load(server, good) for name, server in first.items()}
    loads[SIGNED_IN, "claimgate"] = Load(*sessions.signed_in(rig, TOKENS))
    loads["Opaque tokens seen before", "claimgate"] = callers.opaque_tokens(rig, TOKENS)
    loads["API keys", "claimgate"] = callers.api_keys(rig, TOKENS)
    loads["DPoP, a new proof each", "claimgate"] = callers.dpop(rig, TOKENS)
    results = dict(zip(loads, medians(list(loads.values())), strict=True))
    memory = {name: server.mebibytes() for name, server in first.items()}
    loads = {(UNCACHED, name): Load(server, good) for name, server in uncached.items()}
    loads |= {(BAD, name): Load(server, bad, 401) for name, server in cached.items()}
    results |= zip(loads, medians(list(loads.values())), strict=True)

    rows = [
        [load, name, f"{one.cpu_us:.1f}", f"{one.per_second:,.0f}", f"{one.p50_ms:.2f}", f"{one.p99_ms:.2f}"]
        + [f"{memory[name]:.1f}" if load == SEEN else ""]
        for (load, name), one in results.items()
    ]
    header = [
        "Load",
        "Proxy",
        "µs of CPU a request",
        "Requests a second",
        "p50, ms",
        "p99, ms",
        "Memory, MiB",
    ]
    publish("comparison", table(header, rows))

    cpu: dict[str, dict[str, float]] = {}
    for (load, name), sample in results.items():
        cpu.setdefault(load, {})[name] = sample.cpu_us
    publish("targets", targets(cpu, memory))
    if os.environ.get("UPDATE_DOCS"):
        (ROOT / "docs/performance.svg").write_text(chart.draw(cpu))


def targets(cpu: dict[str, dict[str, float]], memory: dict[str, float]) -> str:
    def row(what: str, ratio: float, *, least: float = 0, most: float = float("inf")) -> list[str]:
        target = f"at least {least}×" if least else f"at most {most}×"
        return [what, f"{ratio:.2f}×", target, "yes" if least <= ratio <= most else "**no**"]

    def cheaper(load: str, peer: str, least: float) -> list[str]:
        return row(f"{load}: cheaper than {peer}", cpu[load][peer] / cpu[load]["claimgate"], least=least)

    seen = cpu[SEEN]["claimgate"]
    rows = [
        cheaper(SEEN, "Envoy", 3.5),
        cheaper(SEEN, "HAProxy", 2),
        row(f"{SEEN}: cost against plain nginx", seen / cpu[SEEN]["plain nginx"], most=1.3),
        row(f"{SIGNED_IN}: cost against a cached token", cpu[SIGNED_IN]["claimgate"] / seen, most=1.3),
        cheaper(UNCACHED, "HAProxy", 1.1),
        cheaper(BAD, "HAProxy", 1.1),
        row("Memory: smaller than Envoy", memory["Envoy"] / memory["claimgate"], least=3.5),
    ]
    return table(["claimgate", "Measured", "Target", "Met"], rows)


if __name__ == "__main__":
    with open_rig() as opened:
        measure(opened)
