"""Writes a lane's messages. `protocol.messages` describes each of them."""

from collections import deque
from collections.abc import Iterator
from json.encoder import encode_basestring
from typing import NamedTuple

from pydantic_core import to_json

from streamsched.core.calendar import Calendar
from streamsched.core.model import RateWitness, Witness
from streamsched.engine.job import NO_OPTIONS, Job
from streamsched.engine.lane.context import Fields, LaneContext
from streamsched.engine.messages import Attempt, Outgoing
from streamsched.engine.rows import FORWARD
from streamsched.journal.tables import Row
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.parsing import forwarded_bytes
from streamsched.protocol.times import SECOND_NS, format_instant, format_now

_SHOWN_OPTIONS = [
    (name, NO_OPTIONS._fields.index(name), getattr(NO_OPTIONS, name))
    for name in ("key", "recurring", "forward_to", "group", "cost", "maybe_stale")
]
_RECENT_DISPATCHES = 64
_RECENT_ALARMS = 20


class RecentDispatch(NamedTuple):
    id: str
    slot: int
    machine: int
    release: int
    deadline: int


class MessageWriter:
    __slots__ = (
        "_dispatch_topic",
        "_lane",
        "_machine_seqs",
        "_recent_dispatches",
        "_shows_cost",
        "_topic_start",
        "recent_alarms",
        "seqs",
        "skipped_seqs",
    )

    def __init__(self, lane: LaneContext) -> None:
        self.seqs: dict[str, int] = {}
        # Added to each dispatch's seq, for those that may have gone unrecorded before a crash.
        self.skipped_seqs = 0
        # For the dashboard: without payloads, and not stored.
        self._recent_dispatches: deque[tuple[str, int, int, int, int]] = deque(
            maxlen=_RECENT_DISPATCHES
        )
        self.recent_alarms: deque[tuple[int, Fields]] = deque(maxlen=_RECENT_ALARMS)
        # There may be thousands of these, so each has a row of its own.
        self._machine_seqs: dict[str, int] = {}
        self._lane = lane
        self._topic_start = lane.engine.topics.of(lane.name, "")
        self._dispatch_topic = self._topic_start + "dispatch"
        self._shows_cost = bool(lane.settings.cost_rate)

    def restore(self, seqs: dict[str, int], machine_seqs: dict[str, int], skipped: int) -> None:
        self._machine_seqs, self.skipped_seqs = machine_seqs, skipped
        for channel, seq in seqs.items():
            if "/" in channel:  # format 1 keeps them all in the lane's row
                self._set_machine_seq(channel, seq)
            else:
                self.seqs[channel] = seq

    def rows(self) -> Iterator[Row]:
        for channel in list(self._machine_seqs):
            yield self._lane.tables.seqs, channel, self._machine_seqs[channel]

    def receipt(self, results: list[bytes]) -> None:
        """The results come as JSON, since encoding thousands at once would take too long."""
        lane = self._lane
        seq = self.seqs["receipts"] = self.seqs.get("receipts", 0) + 1
        time = f'"time":"{format_now(lane.engine.now_ns)}",' if lane.wall else ""
        # A lane's name needs no escaping.
        head = f'{{"type":"receipt",{time}"lane":"{lane.name}","seq":{seq},"results":['
        body = b"%b%b]}" % (head.encode(), b",".join(results))
        topic = self._topic_start + "receipts"
        lane.engine.outbox.stage(Outgoing(lane.name, "receipts", topic, body))

    def status(self, fields: Fields, *, retain: bool = True) -> None:
        time = {"time": format_now(self._lane.engine.now_ns)} if self._lane.wall else {}
        self._stage("status", {"type": "status", **time, **fields}, retain=retain)

    def alarm(self, kind: str, slot: int, fields: Fields, payload: str | None = None) -> None:
        message = {"type": kind, **fields, "slot": slot}
        if self._lane.wall:
            message["time"] = self._lane.timebase.text(slot)
        self.recent_alarms.append((self._lane.engine.now_ns, message))
        self._stage(
            "alarms", message, b"" if payload is None else b',"payload":' + payload.encode()
        )

    def dispatch(self, job: Job, slot: int, machine: int, attempt: Attempt | None) -> None:
        """Written as text, which takes half as long as to encode a dict."""
        lane, settings, number = self._lane, self._lane.settings, job.progress.attempt
        about, times, extras = None, "", self._traits(job)
        if attempt:
            slot_ns = lane.timebase.slot_ticks
            times = (
                f'"release":"{format_instant(job.release * slot_ns)}",'
                f'"deadline":"{format_instant(job.deadline * slot_ns)}",'
                f'"time":"{format_instant(attempt.starts_ns)}",'
            )
        else:
            about = self.job(job) | {"attempt": number}
        if job.late:
            extras["late"] = True
        if settings.ack_timeout is not None:
            extras["ack"] = True
        if topic := job.options.forward_to:
            self._forward(job, topic, about, attempt)
        if settings.dispatch_per_machine:
            topic = self._topic_start + (channel := f"dispatch/{machine}")
            self._set_machine_seq(channel, seq := self._machine_seqs.get(channel, 0) + 1)
        else:
            topic, channel = self._dispatch_topic, "dispatch"
            seq = self.seqs[channel] = self.seqs.get(channel, 0) + 1
        body = (
            f'{{"id":{encode_basestring(job.id)},"release_slot":{job.release},'
            f'"deadline_slot":{job.deadline},{times}{_as_members(extras) if extras else ""}'
            f'"attempt":{number},"type":"dispatch","slot":{slot},"machine":{machine},'
            f'"lane":"{lane.name}","seq":{seq + self.skipped_seqs},"payload":{job.payload}}}'
        ).encode()
        lane.engine.outbox.stage(Outgoing(lane.name, channel, topic, body, about, attempt=attempt))
        self._recent_dispatches.append((job.id, slot, machine, job.release, job.deadline))

    @property
    def recent_dispatches(self) -> list[RecentDispatch]:
        return [RecentDispatch(*each) for each in self._recent_dispatches]

    def forget_dispatches(self) -> None:
        self._recent_dispatches.clear()

    def job(self, job: Job) -> Fields:
        return self.window(job) | self._traits(job)

    def window(self, job: Job) -> Fields:
        fields = {"id": job.id, "release_slot": job.release, "deadline_slot": job.deadline}
        if self._lane.wall:
            slot_ns = self._lane.timebase.slot_ticks
            fields["release"] = format_instant(job.release * slot_ns)
            fields["deadline"] = format_instant(job.deadline * slot_ns)
        return fields

    def witness(self, witness: Witness, calendar: Calendar) -> Fields:
        start, end, timebase = witness.start, witness.end, self._lane.timebase
        fields: Fields = {
            "start": start,
            "end": end,
            "jobs": witness.jobs,
            "capacity": witness.capacity,
        }
        if isinstance(witness, RateWitness):
            about = {"limit": witness.limit, "cost": witness.cost, "group": witness.group}
            fields.update((name, value) for name, value in about.items() if value is not None)
        elif spare := calendar.position(end) - calendar.position(start) - witness.capacity:
            fields["margin"] = spare // calendar.machines
        if timebase.wall:
            fields.update(start_time=timebase.text(start), end_time=timebase.text(end))
        return fields

    def _traits(self, job: Job) -> Fields:
        """The fields that few jobs have."""
        fields: Fields = {}
        if (options := job.options) is not NO_OPTIONS:
            for name, place, default in _SHOWN_OPTIONS:
                if (value := options[place]) != default:
                    fields[name] = value
        if self._shows_cost:
            fields["cost"] = options.cost
        if job.progress.maybe_dispatched:
            fields["maybe_dispatched"] = True
        return fields

    def _forward(self, job: Job, topic: str, about: Fields | None, attempt: Attempt | None) -> None:
        lane, options, properties = self._lane, job.options, job.options.properties
        # A retained message is meant to outlast its deadline, as for a sleeping device.
        if lane.wall and lane.settings.forward_expiry and not (job.late or options.retain):
            left_ns = job.deadline * lane.timebase.slot_ticks - lane.engine.now_ns
            expiry_s = max(1, -(-left_ns // SECOND_NS))
            properties = (properties or Properties())._replace(expiry_s=expiry_s)
        body, how = forwarded_bytes(job.payload, options.encoding), (options.retain, options.qos)
        lane.engine.outbox.stage(
            Outgoing(lane.name, FORWARD, topic, body, about, *how, properties, attempt)
        )

    def _stage(
        self, channel: str, message: Fields, tail: bytes = b"", *, retain: bool = False
    ) -> None:
        """`tail` is the message's last field, as JSON already."""
        name, seq = self._lane.name, self.seqs.get(channel, 0) + 1
        message["lane"], message["seq"], self.seqs[channel] = name, seq, seq
        body = b"%b%b}" % (to_json(message)[:-1], tail)
        topic = self._topic_start + channel
        self._lane.engine.outbox.stage(Outgoing(name, channel, topic, body, None, retain))

    def _set_machine_seq(self, channel: str, seq: int) -> None:
        self._machine_seqs[channel] = seq
        self._lane.engine.changes.tables[self._lane.tables.seqs][channel] = seq


def _as_members(fields: Fields) -> str:
    return to_json(fields).decode()[1:-1] + ","
