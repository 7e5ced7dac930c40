"""The short form of `python -m tests.simulation`, and proof that its checker can fail."""

from collections import Counter

import pytest

from streamsched.core.scheduler import Scheduler
from streamsched.engine import clock
from streamsched.engine.lane import LiveLane
from streamsched.engine.register import Register
from streamsched.node.pipeline import Pipeline
from tests.simulation.record import Violation
from tests.simulation.world import World

_SEEDS = range(150)
_CRASH_POINTS = ("before append", "after append", "before trim", "after trim", "publish", "ack")
_MUST_HAPPEN = (
    *(f"crash ({point})" for point in _CRASH_POINTS),
    *("stall (after append)", "jump (after append)", "cut (idle)", "silence (idle)"),
    *(f"{op} ok" for op in ("ack", "amend", "cancel", "configure", "pause", "recur")),
    *(f"{lane} {kind}" for lane in ("wall", "stream", "manual") for kind in ("dispatch", "shed")),
    *(f"failed by {why}" for why in ("max_attempts", "superseded", "publish_refused")),
    *("submit duplicate", "submit rejected", "overload by lost_slots", "repeats", "clean-ups"),
    *("dispatches taken back unheard", "recoveries compared", "misses foretold exactly"),
    *("waits justified", "instances on the beat"),
)


def test_every_promise_holds_through_every_kind_of_fault():
    tally = Counter()
    for seed in _SEEDS:
        try:
            tally += World(seed).run().tally
        except Exception as error:
            error.add_note(f"replay: python -m tests.simulation --seed {seed} --trace")
            raise
    assert [name for name in _MUST_HAPPEN if not tally[name]] == []


def test_a_seed_replays_exactly():
    first, second = (World(12).run().record.transcript() for _ in range(2))
    assert first == second


def assert_caught(rule, pipeline_class=Pipeline):
    for seed in _SEEDS:
        try:
            World(seed, pipeline_class).run()
        except Violation as violation:
            if str(violation).startswith(rule):
                return
    pytest.fail(f"no seed broke the rule {rule!r}")


class CommitsLast(Pipeline):
    async def commit(self, batch):
        """Put off until the batch is out."""

    def release(self, batch, link):
        super().release(batch._replace(handled=[]), link)
        for _ in super().commit(batch).__await__():
            pass
        super().release(batch._replace(messages=[]), link)


class AcknowledgesFirst(Pipeline):
    async def commit(self, batch):
        while batch.handled:
            self._acknowledge(batch.handled.pop(0))
        await super().commit(batch)


class NeverTicks(Pipeline):
    def next_tick_ns(self):
        return None


class NeverRests(Pipeline):
    def next_work_ns(self, link):
        return 0


@pytest.mark.parametrize(
    ("pipeline_class", "rule"),
    [
        (CommitsLast, "a seq is used twice"),
        (AcknowledgesFirst, "lost"),
        (NeverTicks, "passed over"),
        (NeverRests, "spin"),
    ],
)
def test_a_faulty_pipeline_is_caught(pipeline_class, rule):
    assert_caught(rule, pipeline_class)


def _nothing(*_):
    pass


def _makes_up_lost_slots(lane, recurring, tick=clock.tick):
    while lane.context.dispatching and lane.now < lane.timebase.down(lane.context.now_ns):
        while lane.expire_one(lane.now):
            pass
        lane.step(lane.timebase.down(lane.context.now_ns))
    tick(lane, recurring)
    return True


@pytest.mark.parametrize(
    ("owner", "name", "sabotage", "rule"),
    [
        (clock, "tick", _makes_up_lost_slots, ("a burst", "published outside")),
        (clock, "set_back", _nothing, ("a freeze", "a receipt gives the wrong window")),
        (LiveLane, "supersede", _nothing, "a job runs after its successor"),
        (LiveLane, "replan", _nothing, "a job runs in a pause"),
        (Register, "save", _nothing, "recovery"),
        (Scheduler, "_blocking_view", _nothing, "a warning names a cause that did not occur"),
    ],
)
def test_a_faulty_engine_is_caught(monkeypatch, owner, name, sabotage, rule):
    monkeypatch.setattr(owner, name, sabotage)
    assert_caught(rule)
