"""Writes a lane's messages. `protocol.messages` describes each of them."""

from collections import deque
from collections.abc import Iterator
from json.encoder import encode_basestring
from typing import NamedTuple

from pydantic_core import from_json, to_json

from streamsched.core.calendar import Calendar
from streamsched.core.model import RateWitness, Witness
from streamsched.engine.jobs.plain_troubles import PlainTroubles
from streamsched.engine.jobs.recent_alarms import RecentAlarms
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import NO_OPTIONS, LiveJob, Options
from streamsched.engine.state.messages import FORWARD, RESULTS, WORKER, Attempt, Outgoing
from streamsched.engine.state.steps import Fields
from streamsched.journal.tables import Row
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.parsing import Refusal, forwarded_bytes
from streamsched.protocol.times import SECOND_NS, format_instant

_SHOWN_OPTIONS = [
    (name, NO_OPTIONS._fields.index(name), getattr(NO_OPTIONS, name))
    for name in ("key", "recurring", "forward_to", "group", "cost", "maybe_stale", "topic")
]
_RECENT_DISPATCHES = 64
_RECENT_MISSES = 8
_TOO_LARGE = Refusal("too_large", "its answer is too long for the broker; ask for less at once")


class RecentDispatch(NamedTuple):
    id: str
    slot: int
    machine: int
    release: int
    deadline: int
    options: Options


class MessageWriter:
    def __init__(self, lane: LaneContext) -> None:
        self.seqs: dict[str, int] = {}
        # Dispatches may have gone unrecorded before a crash, so this is added to each later seq.
        self.skipped_seqs = 0
        # These three are only for the dashboard. They hold no payloads, and are not stored.
        self._recent_dispatches: deque[tuple[str, int, int, int, int, Options]] = deque(
            maxlen=_RECENT_DISPATCHES
        )
        self.recent_misses: deque[Fields] = deque(maxlen=_RECENT_MISSES)
        self.recent_alarms = RecentAlarms()
        self.plain_troubles = PlainTroubles(lane)
        # There may be thousands of these, so each has a row of its own.
        self._machine_seqs: dict[str, int] = {}
        self._lane = lane
        self._topic_start = lane.engine.topics.of(lane.name, "")
        self._dispatch_topic = self._topic_start + "dispatch"

    def restore(self, seqs: dict[str, int], machine_seqs: dict[str, int], skipped: int) -> None:
        self._machine_seqs, self.skipped_seqs = machine_seqs, skipped
        for channel, seq in seqs.items():
            if "/" in channel:  # format 1 keeps them all in the lane's row
                self._set_machine_seq(channel, seq)
            else:
                self.seqs[channel] = seq

    def skip_seqs(self, dispatches: int) -> None:
        self.skipped_seqs += dispatches

    def rows(self) -> Iterator[Row]:
        for channel in list(self._machine_seqs):
            yield self._lane.tables.seqs, channel, self._machine_seqs[channel]

    def receipt(self, results: list[bytes], offset: int = 0, total: int | None = None) -> None:
        """The results come as JSON already, because encoding thousands at once is too slow.

        If they are too many for one packet, they go in several receipts. `offset` and `total`
        say where they stand in the message, if they are only a part of its results already.
        """
        most, joined = self._lane.engine.max_receipt_bytes, b",".join(results)
        if len(joined) < most and total is None:
            self._stage_receipt(b'"results":[%b]' % joined)
            return
        total = total or len(results)
        for part in _in_parts(results, most):
            place = b'"offset":%d,"total":%d,' % (offset, total)
            self._stage_receipt(b'%b"results":[%b]' % (place, b",".join(part)))
            offset += len(part)

    def status(self, fields: Fields, *, retain: bool = True) -> None:
        body = self._timed("status", self._next_seq("status"), to_json(fields)[1:-1])
        self._stage("status", body, retain=retain)

    def alarm(self, kind: str, slot: int, fields: Fields, payload: str | None = None) -> None:
        message = {"type": kind, **fields, "slot": slot, **self._lane.timebase.texts(time=slot)}
        self.recent_alarms.add(message, self._lane.engine.now_ns)
        if "topic" in fields:
            self.plain_troubles.note(message)
        if kind == "missed":
            self.recent_misses.append(message)
        message["lane"], message["seq"] = self._lane.name, self._next_seq("alarms")
        tail = b"" if payload is None else b',"payload":' + payload.encode()
        self._stage("alarms", b"%b%b}" % (to_json(message)[:-1], tail))

    def result(self, job: LiveJob, state: str, outcome: str | None) -> None:
        """`outcome` is the text of a JSON object, whose members are added."""
        members = (
            f'"id":{encode_basestring(job.id)},"state":"{state}","attempt":{job.progress.attempt}'
        )
        if outcome:
            members += f",{outcome[1:-1]}"
        body = self._timed("result", self._next_seq(RESULTS), members.encode())
        self._stage(RESULTS, body, topic=f"results/{job.options.reply_to}")

    def cancel(self, worker: str, job_id: str, attempt: int) -> None:
        self._tell_worker(worker, "cancel", {"id": job_id, "attempt": attempt})

    def lease(self, worker: str, fields: Fields) -> None:
        self._tell_worker(worker, "lease", fields)

    @property
    def last_dispatch_seq(self) -> int:
        return self.seqs.get("dispatch", 0) + self.skipped_seqs

    def dispatch(self, job: LiveJob, slot: int, machine: int, attempt: Attempt | None) -> None:
        """This message is written as text, which takes half as long as encoding a dict."""
        lane, settings, number = self._lane, self._lane.settings, job.progress.attempt
        about, times, extras = None, "", self._optional_fields(job)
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
        if lane.expects_answers:
            extras["ack"] = True
        if worker := job.progress.worker if settings.pool else None:
            extras["worker"] = worker
        if topic := job.options.forward_to:
            self._forward(job, topic, about, attempt)
        if settings.dispatch_per_machine:
            topic = self._topic_start + (channel := f"dispatch/{machine}")
            self._set_machine_seq(channel, seq := self._machine_seqs.get(channel, 0) + 1)
        else:
            topic, channel = self._dispatch_topic, "dispatch"
            seq = self._next_seq(channel)
        if worker:
            topic, channel = f"{topic}/worker/{worker}", WORKER
        body = (
            f'{{"id":{encode_basestring(job.id)},"release_slot":{job.release},'
            f'"deadline_slot":{job.deadline},{times}{_as_members(extras) if extras else ""}'
            f'"attempt":{number},"type":"dispatch","slot":{slot},"machine":{machine},'
            f'"lane":"{lane.name}","seq":{seq + self.skipped_seqs},"payload":{job.payload}}}'
        ).encode()
        lane.engine.outbox.stage(Outgoing(lane.name, channel, topic, body, about, attempt=attempt))
        recent = job.id, slot, machine, job.release, job.deadline, job.options
        self._recent_dispatches.append(recent)

    @property
    def recent_dispatches(self) -> list[RecentDispatch]:
        return [RecentDispatch(*each) for each in self._recent_dispatches]

    def forget_dispatches(self) -> None:
        self._recent_dispatches.clear()

    def job(self, job: LiveJob) -> Fields:
        return self.window(job) | self._optional_fields(job)

    def window(self, job: LiveJob) -> Fields:
        fields = {"id": job.id, "release_slot": job.release, "deadline_slot": job.deadline}
        if (timebase := self._lane.timebase).wall:
            fields["release"] = format_instant(job.release * timebase.slot_ticks)
            fields["deadline"] = format_instant(job.deadline * timebase.slot_ticks)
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
        return fields | timebase.texts(start_time=start, end_time=end)

    def _optional_fields(self, job: LiveJob) -> Fields:
        fields: Fields = {}
        if (options := job.options) is not NO_OPTIONS:
            for name, place, default in _SHOWN_OPTIONS:
                if (value := options[place]) != default:
                    fields[name] = value
        if options.named_costs or self._lane.settings.cost_rate:
            fields["cost"] = options.named_costs or options.cost
        if job.progress.maybe_dispatched:
            fields["maybe_dispatched"] = True
        return fields

    def _forward(
        self, job: LiveJob, topic: str, about: Fields | None, attempt: Attempt | None
    ) -> None:
        lane, options, properties = self._lane, job.options, job.options.properties
        # A retained message is meant to outlast its deadline, as for a sleeping device.
        if attempt and lane.settings.forward_expiry and not (job.late or options.retain):
            left_ns = job.deadline * lane.timebase.slot_ticks - lane.engine.now_ns
            expiry_s = max(1, -(-left_ns // SECOND_NS))
            properties = (properties or Properties())._replace(expiry_s=expiry_s)
        body, how = forwarded_bytes(job.payload, options.encoding), (options.retain, options.qos)
        lane.engine.outbox.stage(
            Outgoing(lane.name, FORWARD, topic, body, about, *how, properties, attempt)
        )

    def _stage_receipt(self, members: bytes) -> None:
        self._stage("receipts", self._timed("receipt", self._next_seq("receipts"), members))

    def _tell_worker(self, worker: str, kind: str, fields: Fields) -> None:
        """These share the seqs of the dispatches, so that a worker's `seen` covers them all."""
        seq = self._next_seq("dispatch") + self.skipped_seqs
        body = self._timed(kind, seq, to_json(fields)[1:-1])
        self._stage(WORKER, body, topic=f"dispatch/worker/{worker}")
        self._lane.changes.lanes[self._lane.name] = None

    def _timed(self, kind: str, seq: int, members: bytes) -> bytes:
        lane = self._lane
        # A lane's name needs no escaping.
        head = f'{{"type":"{kind}",{lane.clock.time_member()}"lane":"{lane.name}","seq":{seq},'
        return b"%b%b}" % (head.encode(), members)

    def _stage(self, channel: str, body: bytes, *, topic: str = "", retain: bool = False) -> None:
        topic = self._topic_start + (topic or channel)
        self._lane.engine.outbox.stage(
            Outgoing(self._lane.name, channel, topic, body, None, retain)
        )

    def _next_seq(self, channel: str) -> int:
        seq = self.seqs[channel] = self.seqs.get(channel, 0) + 1
        return seq

    def _set_machine_seq(self, channel: str, seq: int) -> None:
        self._machine_seqs[channel] = seq
        self._lane.changes.put(self._lane.tables.seqs, channel, seq)


def _in_parts(results: list[bytes], most_bytes: int) -> Iterator[list[bytes]]:
    part: list[bytes] = []
    size = 0
    for result in results:
        if len(result) >= most_bytes:
            labels = {name: v for name, v in from_json(result).items() if name in ("id", "ref")}
            result = to_json(labels | _TOO_LARGE.result())
        if part and size + len(result) >= most_bytes:
            yield part
            part, size = [], 0
        part.append(result)
        size += len(result) + 1
    yield part


def _as_members(fields: Fields) -> str:
    return to_json(fields).decode()[1:-1] + ","
