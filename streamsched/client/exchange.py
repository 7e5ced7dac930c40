"""Requests and their receipts, for every lane, over one connection."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from streamsched.broker import BrokerError, BrokerRefused, Connection, Incoming
from streamsched.client.errors import ClientError, NoAnswer
from streamsched.client.line import Letter, Line
from streamsched.client.packing import Parcel, pack
from streamsched.client.session import Context, Session
from streamsched.errors import StreamschedError
from streamsched.protocol.messages import Node, Receipt, Result
from streamsched.protocol.topics import INBOUND

_PIPELINE = 8
_MAX_LANE_SUBSCRIPTIONS = 256
_MAX_NODES = 1000


class Exchange:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._session: Session | None = None
        self._lines: dict[str, Line] = {}
        self._senders: dict[Line, asyncio.Task[None]] = {}
        self._subscribed: tuple[Connection | None, set[str]] = None, set()
        self._online: dict[str, bool] = {}

    async def ask(
        self, lane: str, channel: str, items: Iterable[Mapping[str, Any]]
    ) -> list[Result]:
        results: list[Result] = []
        flying: deque[tuple[Line, Letter]] = deque()
        try:
            for parcel in pack(items, self._context.settings.limits):
                flying.append(self._post(lane, channel, parcel))
                # The first goes alone: a service just starting might hear only the later ones.
                if len(flying) == (_PIPELINE if results else 1):
                    results += await self._results(*flying[0])
                    flying.popleft()
            while flying:
                results += await self._results(*flying[0])
                flying.popleft()
        except NoAnswer as error:
            given = [labels for _, letter in flying for labels in letter.parcel.labels]
            error.results, error.ids = results, [each["id"] for each in given if "id" in each]
            raise
        finally:
            for _, letter in flying:
                letter.answered.cancel()
        return results

    async def close(self) -> None:
        for line in list(self._lines.values()):
            line.fail(ClientError("the client is closed"))
            self._retire(line)
        await asyncio.gather(*self._senders.values(), return_exceptions=True)

    def _post(self, lane: str, channel: str, parcel: Parcel) -> tuple[Line, Letter]:
        self._context.require_open()
        topics = self._context.topics
        if self._session is None or self._session.task.done():
            if self._session is not None:
                self._context.sessions.discard(self._session)
            # QoS 0, as a lost receipt is asked for again. On nats-server each QoS 1 subscription
            # would use up part of the session's acknowledgement budget.
            self._session = Session(
                self._context, [topics.node("+")], self._hear, qos=0, on_confirm=_confirm
            )
        topic = topics.of(lane, channel)
        if (line := self._lines.get(topic)) is None:
            line = self._lines[topic] = Line(topic)
            sender = asyncio.create_task(self._send(self._session, lane, line))
            self._senders[line] = sender
            sender.add_done_callback(lambda _: self._senders.pop(line))
        letter = line.post(parcel)
        if not parcel.bodies:
            letter.answered.set_result([])
        letter.answered.add_done_callback(lambda _: self._retire_if_idle(line))
        return line, letter

    def _retire_if_idle(self, line: Line) -> None:
        if not line.letters:
            self._retire(line)

    def _retire(self, line: Line) -> None:
        if self._lines.get(line.topic) is line:
            del self._lines[line.topic]
            self._senders[line].cancel()

    async def _send(self, session: Session, lane: str, line: Line) -> None:
        try:
            while True:
                connection = await session.connection()
                try:
                    await self._listen(connection, lane)
                except BrokerError:
                    if not connection.lost.done():
                        raise
                await line.send_on(connection, self._service_is_away)
        except StreamschedError as error:
            line.fail(error)
            self._retire(line)

    async def _listen(self, connection: Connection, lane: str) -> None:
        if self._subscribed[0] is not connection:
            self._subscribed = connection, set()
        lanes = self._subscribed[1]
        if lane not in lanes and "+" not in lanes:
            # The wildcard overlaps the others, and a receipt heard twice does no harm.
            lane = lane if len(lanes) < _MAX_LANE_SUBSCRIPTIONS else "+"
            await connection.subscribe([self._context.topics.of(lane, "receipts")], qos=0)
            lanes.add(lane)

    async def _results(self, line: Line, letter: Letter) -> list[Result]:
        timeout_s, started = self._context.timeout_s, time.monotonic()
        while not letter.answered.done():
            waited_s = time.monotonic() - max(started, line.progress_at)
            if timeout_s is not None and waited_s >= timeout_s:
                raise NoAnswer(f"no receipt in {timeout_s:g} s: {self._diagnose(line)}")
            await asyncio.wait([letter.answered], timeout=timeout_s and timeout_s - waited_s)
        return letter.parcel.results(letter.answered.result())

    def _diagnose(self, line: Line) -> str:
        if self._session and (problem := self._session.problem):
            return problem
        if not self._online:
            return (
                "the broker is up, but no service is known there under the prefix "
                f"{self._context.settings.prefix}; start one with `streamsched serve`"
            )
        if self._service_is_away():
            return "the service is offline; the broker may keep the request until it is back"
        return (
            "the service is online but has not answered; it may be busy, or the broker's "
            f"access rules may deny {line.topic} or its receipts"
        )

    def _service_is_away(self) -> bool:
        return bool(self._online) and not any(self._online.values())

    def _hear(self, _: Connection, incoming: Incoming) -> None:
        head, _slash, last = incoming.topic.rpartition("/")
        with suppress(ValidationError):
            if incoming.topic == self._context.topics.node(last):
                self._online.pop(last, None)
                if len(self._online) < _MAX_NODES:
                    self._online[last] = Node.model_validate_json(incoming.payload).online
                return
            for line in filter(None, (self._lines.get(f"{head}/{each}") for each in INBOUND)):
                # Most receipts of a busy lane are other producers', and are not worth parsing.
                if line.token.encode() in incoming.payload or b"too_large" in incoming.payload:
                    line.hear(Receipt.model_validate_json(incoming.payload).results)


def _confirm(line: Line, refusal: str | None) -> None:
    if refusal is None:
        line.wake.set()
    else:
        line.fail(BrokerRefused(f"the broker refused the publish to {line.topic} ({refusal})"))
