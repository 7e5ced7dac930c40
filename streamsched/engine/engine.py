"""All the lanes of one journal, worked in small steps so that a caller can keep slots punctual."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from streamsched import log
from streamsched.core.gates import NEVER
from streamsched.engine.delivery import THROTTLING_SHOWN_NS, Delivery
from streamsched.engine.inbound.absence import Absence
from streamsched.engine.inbound.inbox import Inbox, QueueKey
from streamsched.engine.inbound.intake import Intake
from streamsched.engine.inbound.message_reader import MessageReader
from streamsched.engine.inbound.quarantine import Quarantine
from streamsched.engine.lanes.lane import WallLane, new_lane
from streamsched.engine.lanes.open_lanes import OpenLanes
from streamsched.engine.lanes.recovery import discard
from streamsched.engine.lanes.stalls import Stalls
from streamsched.engine.state import rows
from streamsched.engine.state.context import EngineContext
from streamsched.engine.state.messages import FEEDBACK, INTAKE, Outgoing, Received
from streamsched.journal.tables import Row, Tables
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import SECOND_NS
from streamsched.settings.lanes import EngineSettings

# A smaller step back of the clock is waited out, so that no slot number is used twice.
_CLOCK_STEP_NS = SECOND_NS
_FINISHED = object()
# Short messages are read a few at a time, which saves a tenth of the work for each.
_SHORT_BYTES = 1024
_SHORT_MESSAGES_A_STEP = 4


class Batch(NamedTuple):
    """Store `changes`. Only then call `stored`, and acknowledge the messages in `tokens`."""

    number: int
    changes: Tables
    tokens: list[Any]


class Engine:
    """`tick`, `work`, `read` and `report` each do one step, and return the name of its lane."""

    def __init__(
        self,
        settings: EngineSettings,
        tables: Tables,
        now_ns: int,
        new_id: Callable[[], str],
        owns: Callable[[str], bool] = lambda lane: True,
    ) -> None:
        """Recover from `tables`. Messages for a lane that `owns` denies are passed over."""
        service = rows.ServiceRow(**{"clock_ns": now_ns, **tables.get(rows.SERVICE, {})})
        self.settings = settings
        self.context = context = EngineContext.create(settings, now_ns, new_id)
        context.latest_ns = service.clock_ns
        # A clock that is behind the journal's has been set back, by at least that much.
        context.skew_ns = service.skew_ns + min(0, now_ns - service.clock_ns)
        self.outbox = context.outbox
        self.inbox = Inbox(context)
        self.lanes = OpenLanes(context)
        self.stalls = Stalls(context, self.lanes.wall)
        self.delivery = Delivery(context, self.lanes)
        self.intake = Intake(settings, owns, service.intake)
        # Format 1 does not say when the service last listened, so its last commit stands in.
        heard_ns = service.clock_ns if service.heard_ns is None else service.heard_ns
        self.absence = Absence(heard_ns if rows.SERVICE in tables else None)
        self.had_session = rows.SERVICE in tables and service.had_session
        self._owns = owns
        self._quarantine = Quarantine(tables)
        unopened = tables.pop(rows.UNOPENED, {})
        self._reader = MessageReader(
            settings, context, self.lanes, self._quarantine, service, unopened
        )
        self._recover(tables)

    def receive(self, message: Received) -> None:
        # While a small step back is waited out, "from now" counts from where the lanes stand.
        message.arrived_ns = max(message.arrived_ns, self.context.latest_ns)
        self._route(message)

    def reload(self, settings: EngineSettings) -> list[str]:
        """Follow settings that differ from the present ones only in lanes' `LIVE_SETTINGS`.

        Returns the lanes that cannot follow, each with its cause.
        """
        self.settings = self._reader.settings = settings
        refused = []
        for name, lane in self.lanes.open.items():
            try:
                if (its_settings := settings.for_lane(name)) and lane.reload(its_settings):
                    self.lanes.touch(lane)
            except (ValueError, Refusal) as error:
                refused.append(f"lanes.{name} ({error})")
        return refused

    def listen_again(self, steady_ns: int) -> None:
        """The service can hear the broker again, after an outage or a freeze."""
        self.had_session = True
        self.absence.back(steady_ns)
        self.context.listening_since_ns = steady_ns

    def set_time(self, now_ns: int) -> None:
        context = self.context
        context.now_ns = now_ns
        if now_ns < context.latest_ns - _CLOCK_STEP_NS:
            log.warning("clock.stepped_back", seconds=(context.latest_ns - now_ns) / SECOND_NS)
            self.lanes.statuses.forget_times()
            for lane in self.lanes.wall.values():
                lane.set_back(context.latest_ns)
                self.lanes.touch(lane)
        elif now_ns < context.latest_ns:
            return
        context.latest_ns = now_ns

    def set_skew(self, skew_ns: int) -> None:
        """Follow a step of the wall clock against steady time."""
        step_ns, self.context.skew_ns = skew_ns - self.context.skew_ns, skew_ns
        self.save_time()
        for lane in self.lanes.wall.values() if step_ns > _CLOCK_STEP_NS else ():
            if lane.set_forward(step_ns):
                self.lanes.touch(lane)

    def save_time(self) -> None:
        """Have the next commit store the time, even if nothing else has changed."""
        self.context.changes.tables.setdefault(rows.SERVICE, {})
        self.context.changes.awaited = True

    @property
    def next_tick_ns(self) -> int | None:
        return self.lanes.timers.next_ns if self.context.dispatching else None

    def spare_ns(self, now_ns: int) -> int:
        """How long other work may take without delaying a tick."""
        return self.lanes.timers.spare_ns(now_ns) if self.context.dispatching else NEVER

    def tick(self) -> str | None:
        """Serve one wall lane that is due, if there is one."""
        if (name := self.lanes.timers.pop(self.context.now_ns)) is not None:
            self.context.crowded = self.lanes.timers.crowded
            self._work(self.lanes.wall[name])
        return name

    def work(self) -> str | None:
        """Do a piece of some wall lane's long work, if there is any."""
        if not self.lanes.working:
            return None
        name, lane = self.lanes.working.popitem(last=False)
        self._work(lane)
        return name

    def read(self) -> str | None:
        """Read a few short messages of one lane, or a piece of a long one, if any can be read."""
        if (key := self.inbox.next_queue()) is None:
            return None
        queue = self.inbox.take_turn(key)
        queue[0].next_step_is_long = False
        eventful = False
        for _ in range(_SHORT_MESSAGES_A_STEP):
            short = (message := queue[0]).steps is None and len(message.body) < _SHORT_BYTES
            finished = self._read_piece(key, message)
            eventful |= not (finished and message.uneventful)
            if not (finished and short and queue) or queue[0].next_step_is_long:
                break
        self.context.has_unread = self.inbox.next_queue() is not None
        if lane := self.lanes.open.get(key[0]):
            self.lanes.touch(lane, changed=eventful or lane.name in self.context.changes.lanes)
        return key[0]

    @property
    def report_ns(self) -> int:
        """When `report` next has work, or NEVER."""
        due_ns = self.lanes.statuses.due_ns
        return NEVER if due_ns is None or self.outbox.full else due_ns

    def report(self) -> str | None:
        """Publish one changed lane's status, if one is due."""
        if self.report_ns > self.context.now_ns:
            return None
        name = self.lanes.statuses.pop(self.context.now_ns)
        # A busy lane is reported when its work ends.
        if name is not None and not (lane := self.lanes.open[name]).tasks:
            lane.report(self.settings.node)
            self.context.changes.lanes[name] = None
        return name or ""

    def notices(self) -> Iterator[str]:
        """What an operator should know about the lanes and their messages."""
        for name in self.context.without_workers:
            yield f"lane {name} has jobs waiting, and no worker to take them"
        for name, cause in self.context.stalled.items():
            yield f"lane {name} has jobs that may go, but has stalled: {cause}"
        throttled_ns = self.delivery.throttled_ns
        if throttled_ns is not None and self.context.steady_ns - throttled_ns < THROTTLING_SHOWN_NS:
            yield "the broker refuses messages as over a quota, so they are sent more slowly"

    @property
    def has_changes(self) -> bool:
        changes = self.context.changes
        return bool(changes.tables or changes.lanes or changes.awaited)

    def write_lane_rows(self, most: int) -> None:
        changes = self.context.changes
        for _ in range(min(most, len(changes.lanes))):
            name, _ = changes.lanes.popitem()
            changes.put(rows.LANES, name, self.lanes.open[name].row())

    def seal(self, *, whole: bool = True) -> Batch:
        """A commit must end with a `whole` batch. Others leave out the lanes' own rows."""
        context, changes, reader = self.context, self.context.changes, self._reader
        if whole:
            self.write_lane_rows(len(changes.lanes))
        if changes.tables:
            seqs = reader.stray_seq, reader.unopened_seq
            # While a step back is waited out, the skew is given as of `latest_ns`.
            skew_ns = context.skew_ns + context.latest_ns - context.now_ns
            heard_ns = self.absence.since_ns or context.now_ns - context.skew_ns
            filters = self.intake.filters + self.intake.obsolete
            service = rows.ServiceRow(
                context.latest_ns, *seqs, skew_ns, heard_ns, filters, self.had_session
            )
            changes.tables[rows.SERVICE] = service._asdict()
        return Batch(changes.batch, changes.seal(), self.inbox.seal())

    def stored(self, batch: int) -> None:
        """The journal has the batches up to this one."""
        self.context.changes.stored = batch
        self.outbox.release(batch)
        self.lanes.retry_hand_over()

    def survey(self) -> Iterator[int]:
        """Sizes whose sum is roughly what a fresh copy of every row would take."""
        yield self.outbox.bytes + self.inbox.bytes
        for lane in list(self.lanes.open.values()):
            yield lane.survey()

    def rows(self) -> Iterator[Row]:
        """Every row that exists now. Each is read when its turn comes, and is None if gone."""
        yield rows.QUARANTINE, "digests", self._quarantine.digests or None
        for name in list(self._reader.unopened):
            yield rows.UNOPENED, name, self._reader.unopened.get(name)
        for key in list(self.inbox.stored):
            if received := self.inbox.stored.get(key):
                self.context.changes.bytes += len(received.body)
                yield rows.INBOX, key, rows.write_incoming(received)
        for key in list(self.outbox.stored):
            if outgoing := self.outbox.stored.get(key):
                self.context.changes.bytes += len(outgoing.body)
                yield rows.OUTBOX, key, rows.write_outgoing(outgoing)
        for lane in list(self.lanes.open.values()):
            yield from lane.rows()

    def _read_piece(self, key: QueueKey, message: Received) -> bool:
        """Returns True once the message has been read to its end."""
        if message.steps is None:
            message.steps = self._steps_to_read(message)
        try:
            finished = next(message.steps, _FINISHED) is _FINISHED
        except Exception as bug:
            raise self._quarantine.blame(message.topic, message.body) from bug
        if finished:
            self.inbox.finish(key)
        return finished

    def _steps_to_read(self, message: Received) -> Iterator[None]:
        if message.channel == FEEDBACK:
            return self._reader.read_feedback(message)
        if message.channel == INTAKE and (found := self.intake.find(message.topic)):
            return self._reader.read_plain(message, found[1])
        return self._reader.read(message)

    def _work(self, lane: WallLane) -> None:
        for_message = self.inbox.being_read(lane.name) if lane.tasks else None
        try:
            self.lanes.work(lane)
        except Exception as bug:
            if for_message is None:
                raise
            raise self._quarantine.blame(for_message.topic, for_message.body) from bug

    def _route(self, message: Received) -> None:
        address = self.context.topics.split(message.topic)
        if address is None and (found := self.intake.find(message.topic)):
            address = found[0], INTAKE
        if address is None:
            self._route_feedback(message)
        elif message.retained:
            log.warning("message.retained_ignored", topic=message.topic)
            self.inbox.pass_over(message)
        elif self._owns(address[0]):
            self._queue(message, *address)
        else:
            self.inbox.pass_over(message)

    def _route_feedback(self, message: Received) -> None:
        lanes = self.intake.listeners(message.topic)
        if message.key:  # Each lane has stored a copy of its own.
            lanes = [name for name in lanes if name == message.lane]
        if not lanes:
            self.inbox.pass_over(message)
        for name in lanes:
            its_own = message if name == lanes[-1] else replace(message, is_copy=True)
            self._queue(its_own, name, FEEDBACK)

    def _queue(self, message: Received, lane: str, channel: str) -> None:
        message.lane, message.channel = lane, channel
        # On a stepped lane time moves with the messages, so answers must keep their place.
        self.inbox.add(message, apart=channel in ("acks", FEEDBACK) and lane in self.lanes.wall)

    def _recover(self, tables: Tables) -> None:
        context, settings = self.context, self.settings
        for pattern, template in settings.templates.items():
            # Trying each template shows a mistake at the start, and not at its first message.
            new_lane(
                pattern, template, EngineContext.create(settings, context.now_ns, str)
            ).follow_settings()
        self.outbox.restore(tables.pop(rows.OUTBOX, {}))
        stored = tables.pop(rows.LANES, {})
        for name in {**dict.fromkeys(filter(self._owns, settings.named_lanes())), **stored}:
            if (lane_settings := settings.for_lane(name)) is None:
                self._remove(name, tables)
                continue
            self.lanes.add(lane := new_lane(name, lane_settings, context))
            if name in stored:
                lane.restore(stored[name], tables, context.latest_ns)
            else:
                self._reader.take_seqs(lane)
        self.set_time(context.now_ns)
        for lane in self.lanes.open.values():
            lane.follow_settings()
            while lane.tasks:
                lane.work()
            self.lanes.touch(lane)
        unread = tables.pop(rows.INBOX, {})
        for key in sorted(unread, key=int):
            self._route(rows.read_incoming(key, unread.pop(key)))

    def _remove(self, name: str, tables: Tables) -> None:
        discard(name, tables, self.context.changes, "is no longer in the settings")
        log.info("lane.removed", lane=name)
        self.context.changes.put(rows.LANES, name, None)
        topic = self.context.topics.of(name, "status")
        self.outbox.stage(
            Outgoing(name, "status", topic, b"", retain=True)
        )  # This clears the retained status.
