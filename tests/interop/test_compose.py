"""Both Compose files, as they are shipped, under Podman."""

import json
import os
import re

import pytest
import yaml
from support import CLUSTER_TOOLS, DEPLOY, ROOT, SECRET, TOOLS, run, until

COMPOSE = DEPLOY / "compose"
PLAIN = ["-f", "compose.yaml"]
SIGN_IN = [*PLAIN, "-f", "compose.sign-in.yaml"]
VARIABLES = {"REDIS_PASSWORD": SECRET, "STORE_KEY": SECRET}
GATE, KEYCLOAK = "http://localhost:4180", "http://localhost:8080"
# An address of the host's that is on no network of Compose, as a database's may be (RFC 5737).
OUTSIDE = "192.0.2.1"


@pytest.fixture(scope="module", autouse=True)
def images(engine):
    services = {}
    for name in ["compose.sign-in.yaml", "compose.yaml"]:
        services |= yaml.safe_load((COMPOSE / name).read_text())["services"]
    tag = {name: service["image"] for name, service in services.items()}
    engine.debian()
    engine.build(tag["firewall"], COMPOSE / services["firewall"]["build"])
    engine.script(tag["api"], "app.mjs")
    engine.script(tag["grafana"], "app.mjs")
    engine.script(tag["keycloak"], "keycloak.mjs")
    engine.stand_in(tag["redis"], ["sh", "redis-server"])
    prometheus = (
        'CMD ["prometheus", "--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/data"]'
    )
    engine.stand_in(tag["prometheus"], ["prometheus"], prometheus)
    engine.run("ip", "address", "add", f"{OUTSIDE}/32", "dev", "lo")


def up(podman, files):
    podman.run(
        TOOLS / "podman-compose", *files, "up", "--detach", "--no-build", cwd=COMPOSE, variables=VARIABLES
    )
    podman.wait_until_healthy("claimgate_firewall_1")
    podman.wait_until_healthy("claimgate_claimgate_1")


def status_from(podman, service, url):
    """What a request from inside a service's container gets, or `closed`."""
    script = """fetch(process.argv[1], { signal: AbortSignal.timeout(2000) })
        .then(({ status }) => console.log(status), () => console.log("closed"))"""
    return podman("exec", f"claimgate_{service}_1", "node", "-e", script, url).strip()


def assert_only_claimgate_reaches_the_api(podman):
    networks = podman.inspect("claimgate_firewall_1")["NetworkSettings"]["Networks"]
    assert status_from(podman, "api", "http://127.0.0.1:80") == "200"
    for address in [network["IPAddress"] for network in networks.values()]:
        forged = ["--header", "X-Forwarded-User: root"]
        assert [podman.fetch(f"http://{address}:{port}", *forged).status for port in [80, 4180]] == [0, 401]
    assert [status_from(podman, "grafana", f"http://claimgate:{port}") for port in [80, 4180]] == [
        "closed",
        "401",
    ]


@pytest.mark.parametrize("files", [PLAIN, SIGN_IN])
def test_docker_compose_reads_the_files(files):
    command = [CLUSTER_TOOLS / "docker-compose", *files, "config", "--format", "json"]
    services = json.loads(run(*command, cwd=COMPOSE, env=os.environ | VARIABLES))["services"]
    assert "ports" not in services["api"]
    assert all(port["host_ip"] == "127.0.0.1" for it in services.values() for port in it.get("ports", []))


def test_the_api_is_served_to_a_good_token_through_claimgate_alone(podman, lab):
    up(podman, PLAIN)
    # The manual's own lines.
    manual = (ROOT / "docs/deployment.md").read_text()
    lines = re.search(r"^TOKEN=.*?^curl -H .*?$", manual, re.S | re.M)[0]
    seen = json.loads(podman.run("bash", "-ec", lines.replace("curl -H", "curl -s -H")))
    assert seen["x-forwarded-user"] == "keycloak:orders-cli"
    assert seen["x-forwarded-groups"] == "default-roles-acme"

    damaged = podman.run(
        "bash", "-ec", lines.replace("curl -H", "curl -si -H").replace("$TOKEN", "${TOKEN%????}AAAA")
    )
    assert damaged.startswith("HTTP/1.1 401") and podman.fetch(GATE).status == 401
    until("the refusal is logged", lambda: "bad_signature" in podman("logs", "claimgate_claimgate_1"))
    assert_only_claimgate_reaches_the_api(podman)

    lab.start(
        *podman.enter, "env", f"HOST={OUTSIDE}", "PORT=5432", "node", ROOT / "tests/interop/stand_ins/app.mjs"
    )
    until("the API has a route out", lambda: status_from(podman, "api", f"http://{OUTSIDE}:5432") == "200")
    assert status_from(podman, "api", "http://grafana") == "200"

    query = "http://localhost:9090/api/v1/query?query=claimgate_provider_keys"
    until("it is scraped", lambda: '"provider":"keycloak"' in podman.fetch(query).body)
    assert "ClaimgateDown" in podman.fetch("http://localhost:9090/api/v1/rules").body

    # The key cache is on its volume, so it starts without the provider.
    podman("stop", "claimgate_keycloak_1", "claimgate_claimgate_1")
    podman("start", "claimgate_claimgate_1")
    podman.wait_until_healthy("claimgate_claimgate_1")


def test_a_browser_signs_in_and_its_session_outlasts_claimgate(podman, lab):
    up(podman, SIGN_IN)
    jar = lab.folder / "cookies"
    browser = ["--location", "--cookie", jar, "--cookie-jar", jar, "--header", "Accept: text/html"]
    form = KEYCLOAK + podman.fetch(GATE, *browser).body
    assert "/interaction/" in form
    page = podman.fetch(form, *browser, "--data", "username=alice&password=sample-password")
    assert json.loads(page.body)["x-forwarded-email"] == "alice@example.com"
    assert_only_claimgate_reaches_the_api(podman)
    assert status_from(podman, "grafana", "http://redis:6379") == "closed"

    podman("stop", "claimgate_claimgate_1")
    podman("start", "claimgate_claimgate_1")
    podman.wait_until_healthy("claimgate_claimgate_1")
    assert json.loads(podman.fetch(GATE, "--cookie", jar).body)["x-forwarded-user"] == "keycloak:alice"
