"""`end_streams`, as real gRPC and WebSocket peers see it."""

import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from signing_in import sign_in, site
from support import bearer, fetch, free_port, token
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

# Large enough that the end always finds one under way.
MESSAGE = bytes(200_000)
ANN = {"identities": "p:ann"}


def start(lab, app_port):
    return lab.gate(
        upstream=f"http://127.0.0.1:{app_port}",
        users={"file": str(lab.write("users.yaml", {"users": {"ann": ANN}}))},
        revocations={"file": str(lab.write("revoked.yaml", {"tokens": []}))},
        routes=[{"end_streams": True}],
    )


def expire(_):
    pass


def revoke(lab):
    lab.write("revoked.yaml", {"tokens": ["p:j1"]})


def disable(lab):
    lab.write("users.yaml", {"users": {"ann": ANN | {"enabled": False}}})


def token_for(cause):
    return token(jti="j1", exp=time.time() + (2 if cause is expire else 600))


@pytest.mark.parametrize(
    ("cause", "code"),
    [(expire, "UNAUTHENTICATED"), (revoke, "UNAUTHENTICATED"), (disable, "PERMISSION_DENIED")],
)
def test_a_busy_grpc_stream_ends_with_a_status_and_the_server_sees_it_end(lab, cause, code):
    ended = threading.Event()

    def feed(_, context):
        context.add_callback(ended.set)
        while True:
            yield MESSAGE

    server = grpc.server(ThreadPoolExecutor(2))
    methods = {"Feed": grpc.stream_stream_rpc_method_handler(feed)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Room", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    gate, outbox = start(lab, port), queue.Queue()
    with grpc.insecure_channel(f"127.0.0.1:{gate.port}", [("grpc.enable_http_proxy", 0)]) as channel:
        metadata = [("authorization", f"Bearer {token_for(cause)}")]
        replies = channel.stream_stream("/Room/Feed")(iter(outbox.get, None), metadata=metadata, timeout=30)
        assert next(replies) == MESSAGE
        cause(lab)
        with pytest.raises(grpc.RpcError):
            for reply in replies:
                assert reply == MESSAGE
        assert replies.code().name == code, replies.details()
        assert ended.wait(30)
        outbox.put(None)
    server.stop(0).wait()


@pytest.fixture
def websocket_app():
    """Its port, and the codes that its sockets were closed with."""
    codes = queue.Queue()

    def echo(socket):
        try:
            while True:
                socket.send(socket.recv())
        except ConnectionClosed as closed:
            codes.put(closed.rcvd and closed.rcvd.code)

    with serve(echo, "127.0.0.1", 0, compression=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.socket.getsockname()[1], codes


def talk_until_it_is_closed(socket):
    deadline = time.monotonic() + 30
    with pytest.raises(ConnectionClosed) as closed:
        while time.monotonic() < deadline:
            socket.send(MESSAGE)
            assert socket.recv(30) == MESSAGE
    return closed.value.rcvd and closed.value.rcvd.code


@pytest.mark.parametrize("cause", [expire, revoke, disable])
def test_a_busy_websocket_is_closed_with_a_code_on_both_sides(lab, websocket_app, cause):
    port, codes = websocket_app
    url = f"ws://127.0.0.1:{start(lab, port).port}"
    with connect(url, additional_headers=bearer(token_for(cause)), proxy=None) as socket:
        cause(lab)
        assert (talk_until_it_is_closed(socket), codes.get(timeout=30)) == (1008, 1008)


def test_signing_out_at_one_replica_closes_a_websocket_at_another(lab, websocket_app):
    port, (app_port, codes) = free_port(), websocket_app
    url = f"http://127.0.0.1:{port}"
    settings = site(lab, url)[1] | {
        "store": lab.redis().store,
        "routes": [{"login": True, "end_streams": True}],
    }
    lab.gate(port, **settings)
    other = lab.gate(upstream=f"http://127.0.0.1:{app_port}", **settings)
    _, cookie = sign_in(url)
    with connect(f"ws://127.0.0.1:{other.port}", additional_headers=cookie, origin=url, proxy=None) as socket:
        assert fetch(f"{url}/oauth2/sign_out", cookie, form={}).status == 303
        assert (talk_until_it_is_closed(socket), codes.get(timeout=30)) == (1008, 1008)
