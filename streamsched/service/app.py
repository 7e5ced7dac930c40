"""Starts and stops the parts of a service: journal, broker, dashboard and lanes."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from streamsched.cluster.node import run_cluster
from streamsched.cluster.unit import cluster_broker
from streamsched.embedded import embedded_broker
from streamsched.home_assistant import run_discovery
from streamsched.journal.sqlite import open_sqlite
from streamsched.node.state import NodeState, run_alone
from streamsched.protocol.topics import Topics
from streamsched.service.checks import check_start
from streamsched.settings.broker import BrokerSettings, endpoints
from streamsched.settings.service import Settings
from streamsched.web import serve_http


@dataclass(frozen=True, slots=True)
class Service:
    broker_url: str
    dashboard_url: str | None
    # This is for `streamsched serve`, which gives it only the changes that need no restart.
    _reload: Callable[[Settings], list[str]] | None = field(default=None, repr=False, compare=False)


@asynccontextmanager
async def serve(settings: Settings | None = None) -> AsyncIterator[Service]:
    """Run the service for the length of a block. The block starts once the service accepts jobs.

    If the service fails, the block is cancelled and the failure is raised in its place.
    """
    state = NodeState(settings or Settings())
    check_start(settings := state.settings)
    async with AsyncExitStack() as stack:
        journal = None if settings.cluster else stack.enter_context(open_sqlite(settings.data))
        dashboard_url = await stack.enter_async_context(serve_http(state))
        broker: BrokerSettings = settings
        if journal is None:
            work = run_cluster(state, broker := cluster_broker(settings))
        else:
            if not settings.broker:
                folder, size = settings.data / "broker", settings.limits.max_message_bytes
                filters = Topics(settings.prefix).inbound() + settings.intake_filters()
                embedded = embedded_broker(
                    settings, folder, max_message_bytes=size, filters=filters
                )
                broker = await stack.enter_async_context(embedded)
            work = run_alone(state, broker, journal)
        await stack.enter_async_context(_running(state, work))
        await stack.enter_async_context(_running(state, run_discovery(state, broker)))
        await state.started.wait()
        yield Service(",".join(map(str, endpoints(broker))), dashboard_url, state.reload)


@asynccontextmanager
async def _running(state: NodeState, work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `work` during a block. However the block ends, ask `work` to stop and wait for it."""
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
