"""The HTTP listener."""

import asyncio
import errno
import logging
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from streamsched import log
from streamsched.errors import StreamschedError
from streamsched.node.state import NodeState
from streamsched.settings.addresses import is_loopback, join_address, reachable_host, split_address
from streamsched.settings.service import Settings
from streamsched.web.access import Access
from streamsched.web.answers import Answers
from streamsched.web.pace import Pace
from streamsched.web.routes import application

_HISTORY_LOOK_S = 1.0


class HttpError(StreamschedError):
    """The dashboard cannot listen where it was told to."""


def check_access(settings: Settings) -> None:
    """Raise HttpError if other machines could reach the listener with no token."""
    if settings.http == "off" or _token(settings):
        return
    if not is_loopback(split_address(settings.http)[0]):
        raise HttpError(
            f"the dashboard at {settings.http} would be open to other machines; set http_token "
            "(or STREAMSCHED_HTTP_TOKEN), or use --http 127.0.0.1:PORT"
        )


@asynccontextmanager
async def serve_http(state: NodeState) -> AsyncIterator[str | None]:
    """Listen for the length of a block. Yields the dashboard's URL, or None if `http` is off."""
    check_access(state.settings)
    # A node with no listener still answers for its lanes when another node of its cluster asks.
    answers = Answers(state)
    state.answer_peer = answers.answer_peer
    sampling = asyncio.create_task(_sample_history(state))
    try:
        if state.settings.http == "off":
            yield None
        else:
            async with _listening(state, answers) as url:
                yield url
    finally:
        sampling.cancel()
        await asyncio.wait([sampling])


async def _sample_history(state: NodeState) -> None:
    while state.settings.http != "off" or state.settings.cluster:
        await asyncio.sleep(_HISTORY_LOOK_S)
        pace = Pace(state)
        await pace.rest()
        for runner in list(state.runners.values()):
            for _ in runner.history.sample_if_due(time.monotonic_ns()):
                await pace.step()


@asynccontextmanager
async def _listening(state: NodeState, answers: Answers) -> AsyncIterator[str]:
    settings = state.settings
    host, port = split_address(settings.http)
    # aiohttp would log a malformed request's own lines, and one of them may hold the token.
    silent = logging.Logger("streamsched.http", logging.CRITICAL + 1)
    runner = web.AppRunner(
        application(state, Access(_token(settings)), answers),
        access_log=None,
        logger=silent,
        shutdown_timeout=0.5,
    )
    with _listen(host, port, any_port="http" not in settings.model_fields_set) as listener:
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield f"http://{join_address(reachable_host(host), listener.getsockname()[1])}/"
        finally:
            await runner.cleanup()


def _token(settings: Settings) -> str | None:
    return settings.http_token.get_secret_value().strip() if settings.http_token else None


def _listen(host: str, port: int, *, any_port: bool) -> socket.socket:
    address = join_address(host, port)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        if not (taken and any_port):
            cause = "the port is in use" if taken else error.strerror
            raise HttpError(
                f"the dashboard cannot listen on {address}: {cause}; "
                "choose another address with --http HOST:PORT, or use --http off"
            ) from None
    listener = _listen(host, 0, any_port=False)
    log.warning(
        "http.port_taken", wanted=address, using=join_address(host, listener.getsockname()[1])
    )
    return listener
