"""At the default settings, no POST is lost around the keep-alive timeout of a common app server."""

import time
from concurrent.futures import ThreadPoolExecutor

from support import HERE, TOOLS, fetch, free_port
from test_paths import SERVERS, write

APPS = HERE / "apps"
BURST = 20
NODE = (
    "require('http').createServer((q, r) => q.resume().on('end', () => r.end('ok'))).listen(%d, '127.0.0.1')"
)


def start_gunicorn(lab, port):
    options = ["--threads=4", "--log-level=critical", f"--bind=127.0.0.1:{port}", f"--pythonpath={APPS}"]
    lab.start(TOOLS / "gunicorn", *options, "flask_app:app", port=port)


def start_uvicorn(lab, port):
    options = ["--log-level=critical", f"--port={port}", f"--app-dir={APPS}"]
    lab.start(TOOLS / "uvicorn", *options, "fastapi_app:app", port=port)


def start_node(lab, port):
    lab.start("node", "-e", NODE % port, port=port)


def start_nginx(lab, port):
    lab.nginx_with(f"server {{ listen 127.0.0.1:{port}; return 200; }}", port)


def start_tomcat(lab, port):
    tomcat = SERVERS["tomcat"]
    write(lab.folder / "site/orders", b"ok")
    for name, text in tomcat.files.items():
        write(lab.folder / name, text.replace("PORT", str(port)).encode())
    lab.start(*tomcat.command, port=port)


# Each with its own default keep-alive timeout, in seconds.
KEEP_ALIVE = {start_gunicorn: 2, start_uvicorn: 5, start_node: 5, start_tomcat: 60, start_nginx: 75}


def statuses_of_bursts(url, pauses):
    statuses = []
    with ThreadPoolExecutor(BURST) as pool:
        for pause in [0, *pauses]:
            time.sleep(pause)
            statuses += pool.map(lambda _: fetch(f"{url}/orders", form={"a": "1"}).status, range(BURST))
    return statuses


def test_no_post_is_lost_around_a_servers_keep_alive_timeout(lab):
    runs = {}
    with ThreadPoolExecutor(len(KEEP_ALIVE)) as pool:
        for start, timeout in KEEP_ALIVE.items():
            port = free_port()
            start(lab, port)
            gate = lab.gate(upstream=f"http://127.0.0.1:{port}", routes=[{"auth": "none"}])
            around = [timeout - 0.05, timeout + 0.5, timeout + 0.5] if timeout < 10 else []
            runs[start.__name__] = pool.submit(statuses_of_bursts, gate.url, [0.9, timeout, *around])
    assert {name: set(run.result()) for name, run in runs.items()} == {name: {200} for name in runs}
