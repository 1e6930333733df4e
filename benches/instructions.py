"""Counts claimgate's own instructions for a small GET. Unlike a time, the count repeats from run to run."""

import http.client
import re
import subprocess
from pathlib import Path

from rig import BINARY, ONE_WORKER, PLAIN_BINARY, Rig, bearer, claims, open_rig, table

TOKENS, REQUESTS = 100, 5000


def count(rig: Rig, binary: Path) -> float:
    """Leaves out the start, and each token's first request."""
    profile = rig.write("")
    valgrind = f"valgrind --quiet --tool=callgrind --callgrind-out-file={profile}"
    script = rig.write(f'#!/bin/sh\nexec {valgrind} {binary} "$@"\n')
    script.chmod(0o700)
    gate = rig.claimgate(ONE_WORKER, script)
    connection = http.client.HTTPConnection("127.0.0.1", gate.port, timeout=60)
    tokens = [bearer(rig.sign(claims(number))) for number in range(TOKENS)]
    for requests, command in [(2 * TOKENS, "--zero"), (REQUESTS, "--dump")]:
        for number in range(requests):
            connection.request("GET", "/orders", headers=tokens[number % TOKENS])
            if connection.getresponse().read() != b"ok":
                raise SystemExit("a good token was refused")
        subprocess.run(["callgrind_control", command, str(gate.process.pid)], check=True, capture_output=True)
    gate.stop()
    return int(re.findall(r"^totals: (\d+)", Path(f"{profile}.1").read_text(), re.MULTILINE)[0]) / REQUESTS


def counts(rig: Rig) -> str:
    builds = [("claimgate", BINARY), ("Plain build", PLAIN_BINARY)]
    rows = [[name, f"{count(rig, binary):,.0f}"] for name, binary in builds if binary]
    return table(["Build", "Instructions a request"], rows)


if __name__ == "__main__":
    with open_rig() as opened:
        print(counts(opened))
