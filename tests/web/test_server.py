import asyncio
import base64
import logging
import socket
from urllib.parse import urlsplit

import pytest

from streamsched.errors import StreamschedError
from streamsched.node.state import NodeState
from streamsched.service import Settings
from streamsched.web import serve_http

TOKEN = "s3cret:tökén"
GUARDED = ["", "metrics", "internal/lanes", "internal/app.js"]


def state(**values):
    return NodeState(Settings(**{"http": "127.0.0.1:0", **values}))


def basic(password):
    return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()


async def get(http, url, **headers):
    async with http.get(url, headers=headers) as response:
        return response.status, await response.text()


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        yield f"127.0.0.1:{holder.getsockname()[1]}"


async def test_every_route_answers_before_recovery(http):
    async with serve_http(state()) as url:
        for path in [*GUARDED, "healthz"]:
            assert (await get(http, url + path))[0] == 200
        assert await get(http, url + "readyz") == (503, "not ready: starting\n")
        assert (await get(http, url + "internal/lanes/default"))[0] == 404


async def test_readiness_follows_the_node(http, node):
    assert await get(http, node.url + "readyz") == (200, "ready\n")
    node.state.runners[""].connected = False
    assert await get(http, node.url + "readyz") == (503, "not ready: the broker is away\n")
    assert await get(http, node.url + "healthz") == (200, "ok\n")


async def test_off_listens_nowhere():
    async with serve_http(state(http="off")) as url:
        assert url is None


async def test_a_chosen_port_that_is_taken_is_an_error(taken):
    with pytest.raises(StreamschedError, match=rf"{taken}: the port is in use.*--http"):
        async with serve_http(state(http=taken)):
            pass


async def test_the_default_port_gives_way(http, taken, caplog):
    settings = Settings.model_construct(set(), **{**dict(Settings()), "http": taken})
    async with serve_http(NodeState(settings)) as url:
        assert (await get(http, url + "healthz"))[0] == 200
    assert f"http.port_taken wanted={taken} using={urlsplit(url).netloc}" in caplog.text


@pytest.mark.parametrize("token", [None, "", " "])
async def test_beyond_loopback_needs_a_token(token):
    with pytest.raises(StreamschedError, match="set http_token"):
        async with serve_http(state(http="0.0.0.0:0", http_token=token)):
            pass


async def test_a_token_guards_all_but_health(http):
    wrong = ["", "Bearer", "Bearer s3cret", f"Bearer {TOKEN}x", TOKEN, "Basic ?=x", basic("no")]
    async with serve_http(state(http_token=TOKEN)) as url:
        for path in GUARDED:
            for header in wrong:
                assert (await get(http, url + path, Authorization=header))[0] == 401
            for header in (f"Bearer {TOKEN}", basic(TOKEN)):
                assert (await get(http, url + path, Authorization=header, Host="ops.test"))[
                    0
                ] == 200
        assert await get(http, url + "healthz") == (200, "ok\n")
        assert await get(http, url + "readyz") == (503, "not ready\n")


async def test_a_malformed_request_does_not_put_the_token_in_the_log(caplog):
    caplog.set_level(logging.DEBUG)
    async with serve_http(state(http_token="s3cret")) as url:
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization Bearer s3cret\r\n\r\n")
        assert b" 400 " in await reader.readline()
        writer.close()
        await writer.wait_closed()
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9", 200),
        ("LOCALHOST", 200),
        ("[::1]:9", 200),
        ("other.test", 403),
        ("localhost.other.test:9", 403),
        ("127.0.0.1.other.test", 403),
    ],
)
async def test_without_a_token_only_loopback_names_are_served(http, host, status):
    async with serve_http(state()) as url:
        assert (await get(http, url + "internal/lanes", Host=host))[0] == status


async def test_views_take_no_writes_and_carry_a_strict_policy(http, node):
    for path in GUARDED:
        for method, status in [("GET", 200), ("HEAD", 200), ("POST", 405), ("DELETE", 405)]:
            async with http.request(method, node.url + path) as response:
                assert response.status == status
                policy = response.headers["Content-Security-Policy"]
                assert "default-src 'none'" in policy and "unsafe" not in policy
