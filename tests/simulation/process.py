"""One life of the service: the real loop, hosted on simulated time and a simulated disk.

The loop gets a turn only when it asks for one, so that a missing wake-up shows as work left
undone, and a needless one as a spin.
"""

from contextlib import ExitStack
from itertools import count

from streamsched.engine.engine import Engine
from streamsched.journal.sqlite import open_sqlite
from streamsched.journal.store import Store
from streamsched.node.timings import Timings
from tests.simulation import twin
from tests.simulation.record import Violation
from tests.support.rig import finish

_SLACK_BYTES = 2000
_SPIN_TURNS = 200


class Crash(BaseException):
    pass


class _Sync:
    def __await__(self):
        yield


class Disk:
    """A write takes time, and a crash in that time loses all of it."""

    def __init__(self, journal, step):
        self.read = journal.read
        self._journal = journal
        self._step = step

    async def append(self, record):
        await _Sync()
        self._step("before append")
        position = await self._journal.append(record)
        self._step("after append")
        return position

    async def trim(self, before):
        await _Sync()
        self._step("before trim")
        finished = await self._journal.trim(before)
        self._step("after trim")
        return finished


class Process:
    """`step` is called wherever a fault may strike, and `sync_time` for each write."""

    longest_rest_ns = None

    def __init__(self, settings, folder, timeline, random, loop_class, step, sync_time):
        self.wake = None
        self._settings = settings
        self._timeline = timeline
        self._random = random
        self._step = step
        self._sync_time = sync_time
        self._idle_turns = 0
        self._write = None
        self._files = ExitStack()
        self._journal = self._files.enter_context(open_sqlite(folder, threaded=False))
        # `Disk` decides what a crash loses, so syncing would only cost time.
        self._journal._database.execute("PRAGMA synchronous = OFF")
        self.store = Store(Disk(self._journal, self.step), slack_bytes=_SLACK_BYTES)
        life, serial = timeline.now, count()
        tables = finish(self.store.load())
        self._engine = Engine(settings, tables, timeline.wall, lambda: f"g{life}-{next(serial)}")
        self.loop = loop_class(self._engine, self.store, self, Timings())

    def close(self):
        if self._write:
            self._write.close()
        self._write = None
        self._files.close()

    def step(self, point):
        if point != "flush":
            self._idle_turns = 0
        self._step(point)

    def turn(self):
        self.wake = None
        self.loop.turn()
        self._idle_turns = self._idle_turns + 1 if self.wake == self._timeline.now else 0
        if self._idle_turns > _SPIN_TURNS:
            raise Violation(f"spin: {_SPIN_TURNS} turns without a rest or a result")

    def compare_with_recovery(self):
        """False if this is no quiet moment."""
        if not twin.is_quiet(self.loop):
            return False
        tables = finish(Store(self._journal).load())
        recovered = Engine(self._settings, tables, self._engine.context.now_ns, str)
        twin.require_alike(self._engine, recovered)
        return True

    def now_ns(self):
        self._timeline.now += self._random.choice((5_000, 20_000, 50_000, 400_000))
        self._step("clock")
        return self._timeline.wall

    def steady_ns(self):
        return self._timeline.now

    def sleep(self, length_ns):
        self._timeline.now += length_ns
        self._idle_turns = 0

    spin = sleep

    def wake_at(self, at_ns):
        timeline = self._timeline
        if at_ns is not None:
            wake = max(timeline.now, at_ns - timeline.offset)
            self.wake = wake if self.wake is None else min(self.wake, wake)

    def start(self, write):
        self._write = write
        self._timeline.after(0, self._resume, write)

    def acknowledge(self, tokens):
        for connection, entry in tokens:
            connection.ack(entry)

    def _resume(self, write):
        if write is self._write:
            try:
                write.send(None)
            except StopIteration:
                self._write = None
            else:
                self._timeline.after(self._sync_time(), self._resume, write)
