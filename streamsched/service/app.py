"""Starts and stops the parts of a service: journal, broker, dashboard and lanes."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from streamsched.broker import BrokerSettings, embedded_broker
from streamsched.broker.settings import endpoints
from streamsched.cluster.node import run_cluster
from streamsched.cluster.settings import mqtt_listeners
from streamsched.journal.sqlite import open_sqlite
from streamsched.service.node import NodeState, run_alone
from streamsched.service.settings import Settings
from streamsched.web import serve_http


@dataclass(frozen=True, slots=True)
class Service:
    broker_url: str
    dashboard_url: str | None


@asynccontextmanager
async def serve(settings: Settings | None = None) -> AsyncIterator[Service]:
    """Run the service for the length of a block, which starts once it takes jobs.

    If the service fails, the block is cancelled and the failure is raised in its place.
    """
    state = NodeState(settings or Settings())
    settings = state.settings
    async with AsyncExitStack() as stack:
        journal = None if settings.cluster else stack.enter_context(open_sqlite(settings.data))
        dashboard_url = None
        if settings.http != "off":
            dashboard_url = await stack.enter_async_context(serve_http(state))
        broker: BrokerSettings = settings
        if settings.cluster and not settings.broker:
            broker = _cluster_listeners(settings)
        elif not settings.broker:
            broker = await stack.enter_async_context(
                embedded_broker(
                    settings,
                    settings.data / "broker",
                    max_message_bytes=settings.limits.max_message_bytes,
                )
            )
        work = run_alone(state, broker, journal) if journal else run_cluster(state, broker)
        await stack.enter_async_context(_running(state, work))
        await state.started.wait()
        yield Service(",".join(map(str, endpoints(broker))), dashboard_url)


def _cluster_listeners(settings: Settings) -> BrokerSettings:
    """The NATS servers as brokers, under the same certificates."""
    files = {
        key: getattr(settings, f"cluster_{key}") for key in ("ca_file", "cert_file", "key_file")
    }
    return settings.model_copy(update={"broker": mqtt_listeners(settings), **files})


@asynccontextmanager
async def _running(state: NodeState, work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `work` beside a block, and let it finish in good order however the block ends."""
    host, task = asyncio.current_task(), asyncio.create_task(work)
    assert host is not None
    interrupted = False

    def interrupt(_: object) -> None:
        nonlocal interrupted
        if not state.stopping.is_set():
            interrupted = True
            host.cancel()

    task.add_done_callback(interrupt)
    try:
        yield
    finally:
        state.stopping.set()
        if interrupted:
            host.uncancel()
        await task
