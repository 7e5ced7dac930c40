"""A real service on a real broker, a subscriber that notes the time, and a producer."""

import asyncio
import json
import os
import secrets
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from streamsched.broker import Connection, Incoming, connect
from streamsched.settings.broker import BrokerSettings
from tests.support.brokers import Mosquitto, free_port
from tests.support.service import ServiceProcess

Jobs = Iterable[dict[str, Any]]
_PATIENCE_S = 900


@dataclass
class Stage:
    url: str
    service: Any
    heard: list[tuple[float, bytes]] = field(default_factory=list)

    async def hear(self, messages: int) -> None:
        await until(lambda: len(self.heard) >= messages)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.service.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory_bytes(self) -> int:
        pages = Path(f"/proc/{self.service.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(_PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def staged(
    config: str,
    hearing: str = "a/dispatch",
    *,
    embedded: bool = False,
    answering: bool = False,
    env: dict[str, str] | None = None,
) -> AsyncIterator[Stage]:
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = None if embedded else stack.enter_context(Mosquitto()).url
        http = f"127.0.0.1:{free_port()}"
        service = ServiceProcess(folder, config, url, flags=["--http", http], env=env)
        stage = Stage(service.url, await stack.enter_async_context(service))

        def note(connection: Connection, incoming: Incoming) -> None:
            stage.heard.append((time.time(), incoming.payload))
            connection.ack(incoming)
            if answering:
                answer = {"id": json.loads(incoming.payload)["id"], "status": "done"}
                connection.publish("streamsched/a/acks", to_json(answer | {"receipt": False}))

        await stack.enter_async_context(subscribed(stage.url, hearing, note))
        yield stage


@asynccontextmanager
async def subscribed(
    url: str, topic: str, on_message: Callable[[Connection, Incoming], None]
) -> AsyncIterator[Connection]:
    settings = BrokerSettings(broker=(url,), keepalive=120)
    async with connect(
        settings, client_id=secrets.token_hex(8), on_message=on_message
    ) as connection:
        await connection.subscribe([f"streamsched/{topic}"])
        yield connection


class Producer:
    """Keeps a fixed number of messages unanswered, and insists that none is rejected."""

    def __init__(self, in_flight: int) -> None:
        self.connection: Connection
        self.room = asyncio.Semaphore(in_flight)

    def on_receipt(self, connection: Connection, incoming: Incoming) -> None:
        connection.ack(incoming)
        if b'"not_a_pool"' in incoming.payload:
            return  # This answers a worker that asked what kind of lane it has.
        if b'"rejected"' in incoming.payload:
            raise RuntimeError(json.loads(incoming.payload))
        self.room.release()

    async def send(
        self, jobs: Jobs, batch: int = 500, lane: str = "a", channel: str = "jobs"
    ) -> None:
        rest = iter(jobs)
        while items := list(islice(rest, batch)):
            await self.room.acquire()
            self.connection.publish(
                f"streamsched/{lane}/{channel}", to_json(items if batch > 1 else items[0])
            )


@asynccontextmanager
async def producing(url: str, in_flight: int = 4) -> AsyncIterator[Producer]:
    """The block ends once every message has its receipt."""
    producer = Producer(in_flight)
    async with subscribed(url, "+/receipts", producer.on_receipt) as producer.connection:
        async with asyncio.timeout(_PATIENCE_S):
            yield producer
            for _ in range(in_flight):
                await producer.room.acquire()


async def load(
    url: str, jobs: Jobs, lane: str = "a", batch: int = 500, channel: str = "jobs"
) -> None:
    async with producing(url) as producer:
        await producer.send(jobs, batch, lane, channel)


def backlog(jobs: int, name: str = "j") -> Jobs:
    """Jobs that all fit, with deadlines scattered over the hours ahead."""
    return ({"id": f"{name}{n}", "deadline_in": 7200 + n * 7919 % 36_000} for n in range(jobs))
