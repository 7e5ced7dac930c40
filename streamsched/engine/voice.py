"""Writes a lane's messages. `protocol.messages` describes each of them."""

from collections import Counter, deque
from typing import Any, NamedTuple

from pydantic_core import to_json

from streamsched.core.calendar import Calendar
from streamsched.core.model import Witness
from streamsched.engine.context import Context
from streamsched.engine.outbox import FORWARD, Attempt, Outgoing
from streamsched.engine.ticket import Ticket
from streamsched.protocol.parsing import forwarded_bytes
from streamsched.protocol.times import format_instant
from streamsched.settings.lanes import LaneSettings

Fields = dict[str, Any]

_SHOWN_EXTRAS = ("key", "recurring", "forward_to", "maybe_dispatched")
_RECENT_DISPATCHES = 64
_RECENT_ALARMS = 20


class RecentDispatch(NamedTuple):
    id: str
    slot: int
    machine: int
    release: int
    deadline: int


def without_payload(body: bytes) -> bytes | None:
    """The same message with a null payload, if that makes it any shorter."""
    head, mark, payload = body.partition(b',"payload":')
    return head + mark + b"null}" if len(payload) > len(b"null}") else None


class Voice:
    def __init__(self, lane: str, settings: LaneSettings, context: Context) -> None:
        self.timebase = settings.timebase()
        self.seqs: Counter[str] = Counter()
        # For the dashboard: without payloads, and not stored.
        self.recent_dispatches: deque[RecentDispatch] = deque(maxlen=_RECENT_DISPATCHES)
        self.recent_alarms: deque[tuple[int, Fields]] = deque(maxlen=_RECENT_ALARMS)
        self._lane = lane
        self._settings = settings
        self._context = context

    def receipt(self, results: list[Fields]) -> None:
        self._say("receipts", {"type": "receipt", **self._stamp(), "results": results})

    def status(self, fields: Fields) -> None:
        self._say("status", {"type": "status", **self._stamp(), **fields})

    def alarm(self, kind: str, slot: int, fields: Fields, payload: str | None = None) -> None:
        message = {"type": kind, **fields, "slot": slot}
        if self.timebase.wall:
            message["time"] = self.timebase.text(slot)
        self.recent_alarms.append((self._context.now_ns, message))
        self._say("alarms", message, payload)

    def dispatch(self, ticket: Ticket, slot: int, machine: int, attempt: Attempt | None) -> None:
        settings = self._settings
        about = self.job(ticket)
        about["attempt"] = ticket.attempt
        message = {"type": "dispatch", **about, "slot": slot, "machine": machine}
        if attempt:
            message["time"] = self.timebase.text(slot)
        if ticket.late:
            message["late"] = True
        if settings.ack_timeout is not None:
            message["ack"] = True
        if topic := ticket.extras.get("forward_to"):
            body = forwarded_bytes(ticket.payload, ticket.extras.get("encoding"))
            self._context.outbox.stage(Outgoing(self._lane, FORWARD, topic, body, about, attempt))
        channel = f"dispatch/{machine}" if settings.dispatch_per_machine else "dispatch"
        self._say(channel, message, ticket.payload, about, attempt)
        recent = RecentDispatch(ticket.id, slot, machine, ticket.release, ticket.deadline)
        self.recent_dispatches.append(recent)

    def job(self, ticket: Ticket) -> Fields:
        fields = self.window(ticket)
        if extras := ticket.extras:
            fields.update(item for item in extras.items() if item[0] in _SHOWN_EXTRAS)
        return fields

    def window(self, ticket: Ticket) -> Fields:
        fields = {"id": ticket.id, "release_slot": ticket.release, "deadline_slot": ticket.deadline}
        if self.timebase.wall:
            fields["release"] = self.timebase.text(ticket.release)
            fields["deadline"] = self.timebase.text(ticket.deadline)
        return fields

    def witness(self, witness: Witness, calendar: Calendar) -> Fields:
        start, end = witness.start, witness.end
        fields: Fields = {
            "start": start,
            "end": end,
            "jobs": witness.jobs,
            "capacity": witness.capacity,
        }
        if spare := calendar.position(end) - calendar.position(start) - witness.capacity:
            fields["margin"] = spare // calendar.machines
        if self.timebase.wall:
            fields.update(start_time=self.timebase.text(start), end_time=self.timebase.text(end))
        return fields

    def _stamp(self) -> Fields:
        return {"time": format_instant(self._context.now_ns)} if self.timebase.wall else {}

    def _say(
        self,
        channel: str,
        message: Fields,
        payload: str | None = None,
        about: Fields | None = None,
        attempt: Attempt | None = None,
    ) -> None:
        message["lane"] = self._lane
        message["seq"] = self.seqs[channel] = self.seqs[channel] + 1
        body = to_json(message)
        if payload is not None:
            body = b'%b,"payload":%b}' % (body[:-1], payload.encode())
        topic = self._context.topics.of(self._lane, channel)
        self._context.outbox.stage(Outgoing(self._lane, channel, topic, body, about, attempt))
