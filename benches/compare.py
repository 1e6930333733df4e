"""claimgate against Envoy, HAProxy and plain nginx, in one run."""

import os
from collections.abc import Iterable

import callers
import chart
import instructions
import peers
import sessions
import shapes
from rig import ROOT, Rig, Server, bearer, claims, get, open_rig, publish, spoil, table
from rounds import Load, Ratio, median, paired, ratio

TOKENS = 1000
SEEN, UNCACHED, BAD = "Tokens seen before", "Token caches off", "Bad signatures"
SIGNED_IN = "Signed-in browsers"


def check_that_they_check(rig: Rig, servers: Iterable[Server]) -> None:
    faulty = [claims(0, iss="other"), claims(0, aud="other"), claims(0, exp=1000)]
    # Twice, in case a cache takes one in.
    tokens = [*map(rig.sign, faulty), spoil(rig.sign(claims(0)))] * 2
    for server in servers:
        if any(get(server.port, "/", bearer(token))[0] not in (401, 403) for token in tokens):
            raise SystemExit(f"{server.process.args!r} lets a bad token through")


def measure(rig: Rig) -> None:
    tokens = [rig.sign(claims(number)) for number in range(TOKENS)]
    good, bad = rig.requests(map(bearer, tokens)), rig.requests(bearer(spoil(token)) for token in tokens)
    cached: dict[str, Server] = {
        "claimgate": rig.claimgate(),
        "Envoy": peers.envoy(rig, cache=True),
        "HAProxy": peers.haproxy(rig, cache=True),
    }
    uncached: dict[str, Server] = {
        "claimgate": rig.claimgate(cache={"max_tokens": 0}),
        "Envoy": peers.envoy(rig, cache=False),
        "HAProxy": peers.haproxy(rig, cache=False),
    }
    check_that_they_check(rig, [*cached.values(), *uncached.values()])

    first = cached | {"plain nginx": peers.nginx(rig)}
    loads = {(SEEN, name): Load(server, good) for name, server in first.items()}
    loads[SIGNED_IN, "claimgate"] = Load(*sessions.signed_in(rig, TOKENS))
    loads["Opaque tokens seen before", "claimgate"] = callers.opaque_tokens(rig, TOKENS)
    loads["API keys", "claimgate"] = callers.api_keys(rig, TOKENS)
    loads["DPoP, a new proof each", "claimgate"] = callers.dpop(rig, TOKENS)
    rounds = dict(zip(loads, paired(list(loads.values())), strict=True))
    memory = {name: server.mebibytes() for name, server in first.items()}
    loads = {(UNCACHED, name): Load(server, good) for name, server in uncached.items()}
    loads |= {
        (BAD, name): Load(server, bad, 401)
        for name, server in (cached | {"HAProxy": uncached["HAProxy"]}).items()
    }
    rounds |= zip(loads, paired(list(loads.values())), strict=True)
    results = {key: median(samples) for key, samples in rounds.items()}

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
    publish(
        "targets", targets({key: [one.cpu_us for one in samples] for key, samples in rounds.items()}, memory)
    )
    if os.environ.get("UPDATE_DOCS"):
        (ROOT / "docs/performance.svg").write_text(chart.draw(cpu))


def targets(cpu: dict[tuple[str, str], list[float]], memory: dict[str, float]) -> str:
    def row(what: str, measured: Ratio, *, least: float = 0, most: float = float("inf")) -> list[str]:
        target = f"at least {least}×" if least else f"at most {most}×"
        return [what, str(measured), target, "yes" if least <= measured.median <= most else "**no**"]

    def cheaper(load: str, peer: str, least: float) -> list[str]:
        return row(
            f"{load}: cheaper than {peer}", ratio(cpu[load, peer], cpu[load, "claimgate"]), least=least
        )

    signed_in = ratio(cpu[SIGNED_IN, "claimgate"], cpu[SEEN, "claimgate"])
    smaller = memory["Envoy"] / memory["claimgate"]
    rows = [
        cheaper(SEEN, "Envoy", 3.5),
        row(f"{SIGNED_IN}: cost against a cached token", signed_in, most=1.3),
        cheaper(UNCACHED, "HAProxy", 1.1),
        cheaper(BAD, "HAProxy", 1.1),
        [
            "Memory: smaller than Envoy",
            f"{smaller:.2f}×",
            "at least 3.5×",
            "yes" if smaller >= 3.5 else "**no**",
        ],
    ]
    return table(["claimgate", "Measured", "Target", "Met"], rows)


if __name__ == "__main__":
    with open_rig() as opened:
        publish("shapes", shapes.costs(opened))
        publish("latency", shapes.latency(opened))
        publish("instructions", instructions.counts(opened))
        measure(opened)
