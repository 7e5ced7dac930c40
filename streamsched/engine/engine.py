"""All the lanes of one journal, worked in small steps so that a caller can keep slots punctual."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic_core import to_json

from streamsched import log
from streamsched.engine import clock, outbox, quarantine, recovery
from streamsched.engine.context import Context
from streamsched.engine.desk import Desk, Steps
from streamsched.engine.lane import LiveLane
from streamsched.engine.outbox import Outgoing
from streamsched.engine.status import status_fields
from streamsched.engine.timers import Timers
from streamsched.engine.voice import Fields
from streamsched.journal.tables import Row, Tables
from streamsched.protocol.parsing import Refusal, did_you_mean, labels, read_items, read_request
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS
from streamsched.settings.lanes import EngineSettings, LaneSettings

# A smaller step back is waited out, so that no slot number is used twice.
_CLOCK_STEP_NS = SECOND_NS
_STATUS_INTERVAL_NS = 250 * MILLISECOND_NS
_STATUS_COST_NS = 2 * MILLISECOND_NS
_MESSAGE_OVERHEAD_BYTES = 512


class Letter(NamedTuple):
    topic: str
    body: bytes
    arrived_ns: int
    token: Any


class Batch(NamedTuple):
    """Store `changes`. Only then may `messages` be published and `handled` be acknowledged."""

    changes: Tables
    messages: list[Outgoing]
    handled: list[Any]


class Engine:
    def __init__(
        self,
        settings: EngineSettings,
        tables: Tables,
        now_ns: int,
        new_id: Callable[[], str],
        owns: Callable[[str], bool] = lambda lane: True,
    ) -> None:
        """Recover from `tables`. Messages for a lane that `owns` denies are passed over."""
        self.settings = settings
        self.context = Context.create(settings, now_ns)
        self.outbox = self.context.outbox
        self.desks: dict[str, Desk] = {}
        self.inbox_bytes = 0
        self.timers = Timers()
        self._new_id = new_id
        self._owns = owns
        self._inbox: deque[Letter] = deque()
        self._reading: Iterator[Desk | None] | None = None
        self._handled: list[Any] = []
        self._unsaved: dict[str, Desk] = {}
        self._unreported: dict[str, Desk] = {}
        self._reporting: list[Desk] = []
        self._status_ns = 0
        self._quarantine = quarantine.Quarantine(tables)
        service = tables.get("service", {})
        self._latest_ns: int = service.get("clock_ns", now_ns)
        self._stray_seq: int = service.get("stray_seq", 0)
        self._recover(tables)

    def receive(self, letter: Letter) -> None:
        self.inbox_bytes += len(letter.body) + _MESSAGE_OVERHEAD_BYTES
        # While a small step back is waited out, "from now" counts from where the lanes stand.
        late = letter.arrived_ns < self._latest_ns
        self._inbox.append(letter._replace(arrived_ns=self._latest_ns) if late else letter)

    def set_time(self, now_ns: int) -> None:
        self.context.now_ns = now_ns
        if now_ns < self._latest_ns - _CLOCK_STEP_NS:
            log.warning("clock.stepped_back", seconds=(self._latest_ns - now_ns) / SECOND_NS)
            self._status_ns = 0
            for desk in self.wall_desks():
                clock.set_back(desk.lane, desk.recurring, self._latest_ns)
                self.touch(desk)
        elif now_ns < self._latest_ns:
            return
        self._latest_ns = now_ns

    def tick(self) -> bool:
        """Serve one wall lane that is due, and say whether there was one."""
        if (name := self.timers.pop(self.context.now_ns)) is None:
            return False
        desk = self.desks[name]
        if clock.tick(desk.lane, desk.recurring):
            self._unsaved[name] = self._unreported[name] = desk
        self._arm(desk)
        return True

    @property
    def can_read(self) -> bool:
        return bool(self._inbox) and not self.outbox.full

    def read(self) -> None:
        """Do one small piece of the work that the oldest message asks for."""
        if self._reading is None:
            self._reading = self._read(self._inbox[0])
        try:
            desk = next(self._reading, None)
        except Exception as bug:
            raise self._quarantine.blame(self._inbox[0].topic, self._inbox[0].body) from bug
        if desk:
            self._unsaved[desk.lane.name] = desk
            return
        letter, self._reading = self._inbox.popleft(), None
        self.inbox_bytes -= len(letter.body) + _MESSAGE_OVERHEAD_BYTES
        self._handled.append(letter.token)

    @property
    def report_ns(self) -> int | None:
        """When `report` next has work."""
        if self.outbox.full or not (self._reporting or self._unreported):
            return None
        return 0 if self._reporting else self._status_ns

    def report(self) -> None:
        """Publish one changed lane's status. The more lanes change, the less often each does."""
        if not self._reporting:
            self._reporting, self._unreported = list(self._unreported.values()), {}
            pause_ns = max(_STATUS_INTERVAL_NS, len(self._reporting) * _STATUS_COST_NS)
            self._status_ns = self.context.now_ns + pause_ns
        desk = self._reporting.pop()
        desk.lane.voice.status(status_fields(desk, self.settings.node))
        self._unsaved[desk.lane.name] = desk

    @property
    def has_news(self) -> bool:
        """Whether anyone is waiting for the next commit."""
        return bool(self.outbox.has_staged or self._handled)

    @property
    def has_changes(self) -> bool:
        return bool(self.context.changes or self._unsaved)

    def seal(self) -> Batch:
        changes = self.context.changes
        for name, desk in self._unsaved.items():
            changes["lanes"][name] = recovery.lane_row(desk.lane)
        if changes:
            changes["service"].update(clock_ns=self._latest_ns, stray_seq=self._stray_seq)
        batch = Batch(dict(changes), self.outbox.seal(), self._handled)
        changes.clear()
        self._unsaved, self._handled = {}, []
        return batch

    def touch(self, desk: Desk) -> None:
        """Note that a lane has changed."""
        self._unsaved[desk.lane.name] = self._unreported[desk.lane.name] = desk
        if desk.lane.timebase.wall:
            self._arm(desk)

    def wall_desks(self) -> Iterable[Desk]:
        return (desk for desk in self.desks.values() if desk.lane.timebase.wall)

    def stored_bytes(self) -> int:
        """Roughly what a fresh copy of every row would take."""
        total = self.outbox.bytes
        for desk in self.desks.values():
            desk.lane.jobs.forget(at_most=256)
            total += desk.lane.jobs.stored_bytes + _MESSAGE_OVERHEAD_BYTES
            total += sum(len(series.payload) for series in desk.recurring.series.values())
        return total

    def rows(self) -> Iterator[Row]:
        """Every row that exists now, each as it is when its turn comes; None if it has gone."""
        yield quarantine.TABLE, "digests", self._quarantine.digests or None
        for key in list(self.outbox.stored):
            message = self.outbox.stored.get(key)
            yield outbox.TABLE, key, message and message.row()
        for name, desk in list(self.desks.items()):
            yield "lanes", name, recovery.lane_row(desk.lane)
            jobs, recurring = desk.lane.jobs, desk.recurring
            for key in list(recurring.series):
                series = recurring.series.get(key)
                yield recurring.table, key, series and series.row()
            for key in jobs.ids():
                yield jobs.table, key, jobs.row(key)

    def _arm(self, desk: Desk) -> None:
        if (due_ns := clock.next_tick_ns(desk.lane, desk.recurring)) is not None:
            self.timers.arm(desk.lane.name, due_ns, desk.lane.timebase.slot_ticks)

    def _read(self, letter: Letter) -> Iterator[Desk]:
        """Handle a message, yielding between pieces the lane that they changed."""
        address = self.context.topics.split(letter.topic)
        if address is None or not self._owns(address[0]):
            return
        name, channel = address
        try:
            desk = self.desks.get(name) or self._open_on_demand(name)
        except Refusal as refusal:
            self._answer_stray(name, letter.body, refusal)
            return
        try:
            self._quarantine.require_harmless(letter.topic, letter.body)
            items = read_items(letter.body, self.settings.limits)
        except Refusal as refusal:
            desk.lane.counts["rejected"] += 1
            desk.lane.voice.receipt([refusal.result()])
            self.touch(desk)
            return
        results: list[Fields] = []
        for item in items:
            if results:
                yield desk
            steps = self._answer(desk, channel, item, letter.arrived_ns)
            try:
                while True:
                    next(steps)
                    self._unreported[name] = desk
                    yield desk
            except StopIteration as finished:
                results.append(finished.value)
            self.touch(desk)
        desk.lane.voice.receipt(results)
        self._unsaved[name] = desk

    def _answer(self, desk: Desk, channel: str, item: Any, arrived_ns: int) -> Steps:
        lane, limits = desk.lane, self.settings.limits
        if lane.timebase.wall:
            while lane.timebase.down(self.context.now_ns) >= lane.now:
                clock.tick(lane, desk.recurring)
                if lane.timebase.down(self.context.now_ns) >= lane.now:
                    yield
        try:
            request = read_request(item, channel, limits)
            result = yield from desk.answer(request, min(arrived_ns, self._latest_ns))
        except Refusal as refusal:
            result = refusal.result()
        if result["status"] in ("rejected", "duplicate"):
            lane.counts[result["status"]] += 1
        if not lane.timebase.wall:
            yield from clock.advance(lane, desk.recurring, lane.now)
        return {**labels(item, limits), **result}

    def _answer_stray(self, name: str, body: bytes, refusal: Refusal) -> None:
        items = [None]
        with suppress(Refusal):
            items = read_items(body, self.settings.limits)
        results = [{**labels(item, self.settings.limits), **refusal.result()} for item in items]
        # Lanes that do not exist share one counter, since anyone can name any number of them.
        self._stray_seq += 1
        receipt = {"type": "receipt", "results": results, "lane": name, "seq": self._stray_seq}
        topic = self.context.topics.of(name, "receipts")
        self.outbox.stage(Outgoing(name, "receipts", topic, to_json(receipt)))

    def _open_on_demand(self, name: str) -> Desk:
        limit = self.settings.limits.max_lanes
        if (settings := self.settings.for_lane(name)) is None:
            hint = did_you_mean(name, list(self.settings.named_lanes())[:100])
            raise Refusal("unknown_lane", f"no lane or template has this name{hint}")
        if len(self.desks) >= limit:
            raise Refusal("too_many_lanes", f"no further lane can open; max_lanes is {limit}")
        log.info("lane.opened", lane=name)
        desk = self._open(name, settings)
        recovery.declare_configured(desk)
        self.touch(desk)
        return desk

    def _open(self, name: str, settings: LaneSettings) -> Desk:
        self.desks[name] = desk = Desk(LiveLane(name, settings, self.context), self._new_id)
        return desk

    def _recover(self, tables: Tables) -> None:
        recovery.try_templates(self.settings, self.context.now_ns)
        self.outbox.restore(tables.pop(outbox.TABLE, {}))
        stored = tables.pop("lanes", {})
        for name in {**dict.fromkeys(filter(self._owns, self.settings.named_lanes())), **stored}:
            if (settings := self.settings.for_lane(name)) is None:
                recovery.require_empty(name, tables, "is no longer in the settings")
                log.info("lane.removed", lane=name)
                self.context.changes["lanes"][name] = None
                topic = self.context.topics.of(name, "status")
                self.outbox.stage(Outgoing(name, "status", topic, b""))  # clears what is retained
                for table in (f"jobs/{name}", f"recurring/{name}"):
                    self.context.changes[table] = dict.fromkeys(tables.pop(table, {}))
                continue
            desk = self._open(name, settings)
            if name in stored:
                recovery.restore(desk, stored[name], tables, self._latest_ns)
        self.set_time(self.context.now_ns)
        for desk in self.desks.values():
            recovery.declare_configured(desk)
            self.touch(desk)
