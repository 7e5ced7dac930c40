"""Drives the real pipeline as `service.runner` does, but on simulated time.

It takes a turn only when something arrives or the pipeline asks for one, so that a missing
wake-up shows as work left undone, and a needless one as a spin.
"""

from contextlib import ExitStack
from itertools import count

from streamsched.engine.engine import Engine, Letter
from streamsched.journal.sqlite import open_sqlite
from streamsched.journal.store import Store
from streamsched.node.timings import Timings
from tests.simulation import twin
from tests.simulation.record import MS, Violation

_EARLY_WAKE = 3 * MS // 2
_SLACK_BYTES = 2000
_SPIN_TURNS = 200


class Crash(BaseException):
    pass


def finish(coroutine):
    """Run a coroutine that never waits."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("the pipeline waited for something outside the simulation")


class FaultyJournal:
    def __init__(self, journal, step):
        self.read = journal.read
        self._journal = journal
        self._step = step

    async def append(self, record):
        self._step("before append")
        position = await self._journal.append(record)
        self._step("after append")
        return position

    async def trim(self, before):
        self._step("before trim")
        finished = await self._journal.trim(before)
        self._step("after trim")
        return finished


class Service:
    """One life of the process. `step` is called wherever a fault may strike."""

    def __init__(self, settings, folder, timeline, random, pipeline_class, step):
        self.link = None
        self.wake = None
        self._settings = settings
        self._timeline = timeline
        self._random = random
        self._step = step
        self._idle_turns = 0
        self._files = ExitStack()
        self._journal = self._files.enter_context(open_sqlite(folder))
        # A simulated crash loses no page cache, so syncing would only cost time.
        self._journal._database.execute("PRAGMA synchronous = OFF")
        self.store = Store(FaultyJournal(self._journal, self.step), slack_bytes=_SLACK_BYTES)
        life, serial = timeline.now, count()
        tables = finish(self.store.load())
        self._engine = Engine(settings, tables, timeline.wall, lambda: f"g{life}-{next(serial)}")
        self._pipeline = pipeline_class(
            self._engine, self.store, self._clock, lambda token: token[0].ack(token[1]), Timings()
        )

    def close(self):
        self._files.close()

    def step(self, point):
        if point != "flush":
            self._idle_turns = 0
        self._step(point)

    def connect(self, link):
        self.link = link
        self._pipeline.delivery.connected(self._timeline.wall)
        self.rouse()

    def disconnect(self):
        self.link = self.wake = None
        self._pipeline.delivery.disconnected()
        finish(self._pipeline.turn(None, save_all=True))
        while self._engine.can_read:
            finish(self._pipeline.turn(None, save_all=True))

    def on_message(self, topic, body, token):
        self._engine.receive(Letter(topic, body, self._timeline.wall, token))
        self.rouse()

    def on_confirm(self, token, refusal):
        self._pipeline.delivery.confirmed(token, refusal)
        self.rouse()

    def rouse(self):
        if self.link:
            self.wake = self._timeline.now

    def turn(self):
        timeline, pipeline = self._timeline, self._pipeline
        tick = pipeline.next_tick_ns()
        if tick is not None and 0 < tick - timeline.wall <= _EARLY_WAKE:
            work = pipeline.next_work_ns(self.link)
            if work is None or work > timeline.wall:
                timeline.now += max(0, min(tick - timeline.wall, _EARLY_WAKE))
                self._idle_turns = 0
        finish(pipeline.turn(self.link))
        tick, work = pipeline.next_tick_ns(), pipeline.next_work_ns(self.link)
        due = [each for each in (work, tick and tick - _EARLY_WAKE) if each is not None]
        self.wake = max(timeline.now, min(due) - timeline.offset) if due else None
        self._idle_turns = self._idle_turns + 1 if self.wake == timeline.now else 0
        if self._idle_turns > _SPIN_TURNS:
            raise Violation(f"spin: {_SPIN_TURNS} turns without a rest or a result")

    def compare_with_recovery(self):
        """False if this is no quiet moment."""
        if not twin.is_quiet(self._engine):
            return False
        tables = finish(Store(self._journal).load())
        recovered = Engine(self._settings, tables, self._engine.context.now_ns, str)
        twin.require_alike(self._engine, recovered)
        return True

    def _clock(self):
        self._timeline.now += self._random.choice((5_000, 20_000, 50_000, 400_000))
        self._step("clock")
        return self._timeline.wall
