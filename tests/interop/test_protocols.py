"""Real gRPC and WebSocket peers, and nginx and Envoy asking for forward auth."""

import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import yaml
from support import DEPLOY, bearer, fetch, free_port, token
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve


def test_grpc_streams_with_trailers_and_gets_our_refusals_as_statuses(lab):
    def chat(messages, context):
        user = dict(context.invocation_metadata())["x-forwarded-user"].encode()
        for message in messages:
            yield user + b" said " + message
        context.set_trailing_metadata([("farewell", "bye")])
        context.abort(grpc.StatusCode.NOT_FOUND, "no more")

    server = grpc.server(ThreadPoolExecutor(2))
    methods = {"Chat": grpc.stream_stream_rpc_method_handler(chat)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Room", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    gate = lab.gate(upstream=f"http://127.0.0.1:{port}", routes=[{"require": {"scopes": "chat"}}])
    channel = grpc.insecure_channel(f"127.0.0.1:{gate.port}", [("grpc.enable_http_proxy", 0)])

    def call(messages, text):
        metadata = [("authorization", f"Bearer {text}"), ("x-forwarded-user", "root")]
        return channel.stream_stream("/Room/Chat")(messages, metadata=metadata, timeout=30)

    outbox = queue.Queue()
    replies = call(iter(outbox.get, None), token(scope="chat"))
    for message in [b"hello", b"x" * 3_000_000]:
        outbox.put(message)
        assert next(replies) == b"p:ann said " + message
    outbox.put(None)
    assert (replies.code(), replies.details()) == (grpc.StatusCode.NOT_FOUND, "no more")
    assert dict(replies.trailing_metadata())["farewell"] == "bye"

    assert call(iter([b"a"]), "bad").code() == grpc.StatusCode.UNAUTHENTICATED
    assert call(iter([b"a"]), token()).code() == grpc.StatusCode.PERMISSION_DENIED
    server.stop(0).wait()
    assert call(iter([b"a"]), token(scope="chat")).code() == grpc.StatusCode.UNAVAILABLE
    channel.close()


def test_a_websocket_client_talks_through(lab):
    def echo(socket):
        socket.send(socket.request.headers["x-forwarded-user"])
        for message in socket:
            socket.send(message)

    with serve(echo, "127.0.0.1", 0, subprotocols=["chat"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"ws://127.0.0.1:{lab.gate(upstream=f'http://127.0.0.1:{server.socket.getsockname()[1]}').port}"
        with connect(url, additional_headers=bearer(token()), subprotocols=["chat"], proxy=None) as socket:
            assert (socket.recv(30), socket.subprotocol) == ("p:ann", "chat")
            socket.send(bytes(range(256)) * 2000)
            assert socket.recv(30) == bytes(range(256)) * 2000
        assert socket.close_code == 1000
        with pytest.raises(InvalidStatus, match="401"), connect(url, proxy=None):
            pass


@pytest.mark.parametrize("front", ["nginx", "envoy"])
def test_a_real_proxy_uses_forward_auth(lab, front):
    shipped = yaml.safe_load((DEPLOY / f"forward-auth/claimgate-{front}.yaml").read_text())
    routes = [{"path": "/open", "auth": "none"}, {"path_prefix": "/admin", "require": {"groups": "admins"}}]
    settings = {name: shipped[name] for name in ["forward_auth", "trusted_proxies"]}
    gate, port = lab.gate(upstream=None, routes=routes, **settings), free_port()
    getattr(lab, front)(gate.port, port)
    url, good = f"http://127.0.0.1:{port}", bearer(token(email="ann@example.com"))
    forged = {name: "forged" for name in ["X-Forwarded-User", "X_Forwarded_User", "X-Forwarded-Groups"]}
    forged["X-Forwarded-Proto"] = "forged"

    reply = fetch(f"{url}/orders?a=1", good | forged | {"Cookie": "theme=dark"}, form={"a": "b"})
    seen = json.loads(reply.body)
    assert [seen[name] for name in ["x-forwarded-user", "path", "cookie"]] == [
        "p:ann",
        "/orders?a=1",
        "theme=dark",
    ]
    assert "forged" not in reply.body and "authorization" not in seen
    assert "forged" not in fetch(f"{url}/open", forged).body
    assert (
        fetch(f"{url}/admin", bearer(token(groups=["admins"] + [f"{n:036}" for n in range(200)]))).status
        == 200
    )

    missing = fetch(f"{url}/orders", {"X-Original-URI": "/open", "X-Forwarded-Uri": "/open"})
    assert (missing.status, missing.headers["www-authenticate"]) == (401, 'Bearer realm="claimgate"')
    assert fetch(f"{url}/admin", good).status == 403
    assert fetch(f"{url}/open/../admin", good).status == {"nginx": 403, "envoy": 400}[front]
    assert len(lab.api.seen) == 3
