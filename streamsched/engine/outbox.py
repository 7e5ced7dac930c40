"""Messages on their way out: staged until their commit, then queued, then in flight."""

import base64
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

from streamsched.engine.ticket import Ticket
from streamsched.journal.tables import Changes
from streamsched.protocol.limits import Limits

TABLE = "outbox"
FORWARD = "forward"
# Keeps a wall lane's dispatch from waiting in the socket behind another lane's flood.
_UNPACED_IN_FLIGHT = 256


@dataclass(slots=True, eq=False)
class Attempt:
    """A wall lane's dispatch. It is never sent twice, so it is not stored; its job is."""

    ticket: Ticket
    number: int
    slot: int
    starts_ns: int
    stale_ns: int
    unconfirmed: int = 0
    sent: bool = False


@dataclass(slots=True, eq=False)
class Outgoing:
    lane: str
    channel: str
    topic: str
    body: bytes
    about: dict[str, Any] | None = None  # for a stored dispatch, what an alarm would say of it
    attempt: Attempt | None = None
    key: str = ""  # in the journal; empty if not stored
    sent_ns: int = 0
    hang_ups: int = 0

    def row(self) -> tuple[Any, ...]:
        text = base64.b64encode(self.body) if self.channel == FORWARD else self.body
        return self.lane, self.channel, self.topic, text.decode(), self.about


class Outbox:
    def __init__(self, changes: Changes, limits: Limits) -> None:
        self.stored: dict[str, Outgoing] = {}
        self.bytes = 0
        self._changes = changes
        self._limits = limits
        self._last_key = 0
        self._count = 0
        self._staged: list[Outgoing] = []
        self._paced: deque[Outgoing] = deque()
        self._alarms: deque[Outgoing] = deque()
        self._rest: deque[Outgoing] = deque()
        self._in_flight: dict[Outgoing, None] = {}
        self._unsent: defaultdict[str, int] = defaultdict(int)

    def __len__(self) -> int:
        return self._count

    @property
    def full(self) -> bool:
        limits = self._limits
        return self._count >= limits.max_outgoing or self.bytes >= limits.max_outgoing_bytes

    @property
    def has_staged(self) -> bool:
        return bool(self._staged)

    @property
    def drained(self) -> bool:
        return not (self._staged or self._paced or self._alarms or self._rest or self._in_flight)

    def flowing(self, lane: str, now_ns: int) -> bool:
        """Whether the broker keeps up well enough for a wall lane to use a slot."""
        oldest = self.oldest_in_flight()
        silent = oldest is not None and now_ns - oldest.sent_ns > self._limits.confirm_timeout_ns
        # Dispatches saved up behind an earlier slot's would leave in a burst.
        return not silent and not self._unsent[lane]

    def restore(self, rows: dict[str, Any]) -> None:
        for key in sorted(rows, key=int):
            lane, channel, topic, text, about = rows[key]
            body = base64.b64decode(text) if channel == FORWARD else text.encode()
            self.stored[key] = Outgoing(lane, channel, topic, body, about, key=key)
            self._last_key = int(key)
        self.reset()

    def stage(self, message: Outgoing) -> None:
        if message.attempt:
            message.attempt.unconfirmed += 1
            self._unsent[message.lane] += 1
        elif message.channel != "status":
            self._last_key += 1
            message.key = key = str(self._last_key)
            self.stored[key] = message
            self._changes[TABLE][key] = message.row()
        self._count += 1
        self.bytes += len(message.body)
        self._staged.append(message)

    def seal(self) -> list[Outgoing]:
        """The messages that the commit about to start will cover."""
        staged, self._staged = self._staged, []
        return staged

    def queue(self, committed: list[Outgoing]) -> None:
        for message in committed:
            if message.attempt:
                self._paced.append(message)
            else:
                (self._alarms if message.channel == "alarms" else self._rest).append(message)

    def can_send(self, room: int) -> bool:
        """`room` is what the broker still allows in flight; part of it is kept for wall lanes."""
        if self._paced:
            return room > 0
        waiting = bool(self._alarms or self._rest)
        return waiting and len(self._in_flight) < min(_UNPACED_IN_FLIGHT, 3 * room)

    def take(self, now_ns: int) -> Outgoing:
        message = (self._paced or self._alarms or self._rest).popleft()
        if message.attempt:
            self._unsent[message.lane] -= 1
        message.sent_ns = now_ns
        self._in_flight[message] = None
        return message

    def land(self, message: Outgoing, *, keep: bool = False) -> bool:
        """End a flight, if the message is in one. A kept message waits for the next `reset`."""
        if message not in self._in_flight:
            return False
        del self._in_flight[message]
        if not keep:
            self._count -= 1
            self.bytes -= len(message.body)
            if message.key:
                del self.stored[message.key]
                self._changes[TABLE][message.key] = None
        return True

    def oldest_in_flight(self) -> Outgoing | None:
        return next(iter(self._in_flight), None)

    def reset(self) -> list[Outgoing]:
        """Start over for a new connection. Returns the wall dispatches left unconfirmed."""
        unsent = [*self._in_flight, *self._paced, *self._staged]
        self._staged = [message for message in self._staged if message.key]
        for queue in (self._in_flight, self._paced, self._alarms, self._rest, self._unsent):
            queue.clear()
        uncommitted = set(self._staged)
        self.queue([message for message in self.stored.values() if message not in uncommitted])
        self._count = len(self.stored)
        self.bytes = sum(len(message.body) for message in self.stored.values())
        return [message for message in unsent if message.attempt]
