"""Makes an empty schedule from a lane's settings, as `configure` has changed them."""

from collections.abc import Container
from functools import lru_cache

from streamsched.core.calendar import Calendar
from streamsched.core.interface import Schedule
from streamsched.core.limits import Rates
from streamsched.core.rates import RateScheduler
from streamsched.core.scheduler import Scheduler
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import LiveJob
from streamsched.protocol.timebase import Timebase
from streamsched.settings.blackouts import Blackout


def rates_in_force(lane: LaneContext) -> Rates:
    """The lane's limits as the meter counts them. On a wall lane, that is in steady time."""
    return lane.settings.rates(1 if lane.timebase.wall else None, lane.clock.skew_ns)


def new_schedule(
    lane: LaneContext, now: int, shut_until: int, offline: Container[str]
) -> Schedule[LiveJob]:
    """It starts at slot `now`, and has no capacity before the tick `shut_until`."""
    settings, timebase, calendar = lane.settings, lane.timebase, _calendar(lane, now)
    if (opens := timebase.up(shut_until)) > now:
        calendar = calendar.closed_before(opens)
    limits = settings.rates(timebase.slot_ticks if timebase.wall else None)
    if limits or limits.caps_groups or settings.ordered or settings.hears_availability:
        return RateScheduler(
            calendar,
            limits,
            now=now,
            on_miss=settings.on_miss,
            overload=settings.overload,
            margin=settings.margin,
            ordered=settings.ordered,
            acks=lane.expects_answers,
            count_from_answer=settings.count_from == "answer",
            prefer=settings.prefer,
            offline=offline if settings.hears_availability else None,
        )
    return Scheduler(
        calendar,
        now=now,
        on_miss=settings.on_miss,
        overload=settings.overload,
        margin=settings.margin,
        ranked=settings.pool or bool(settings.prefer and settings.max_unacked),
        prefer=settings.prefer,
    )


def _calendar(lane: LaneContext, now: int) -> Calendar:
    """Weekly blackouts never end, so they are laid out only well past the furthest deadline."""
    ahead_ns = lane.limits.max_ahead_ns
    # The range is rounded, so that all the lanes of a template share one cached calendar.
    since = now * lane.timebase.slot_ticks // ahead_ns * ahead_ns
    until = (lane.engine.now_ns // ahead_ns + 4) * ahead_ns
    return _laid_out(lane.settings.blackouts, lane.timebase, lane.settings.machines, since, until)


@lru_cache(maxsize=256)
def _laid_out(
    blackouts: tuple[Blackout, ...], timebase: Timebase, machines: int, since: int, until: int
) -> Calendar:
    closed = [each for blackout in blackouts for each in blackout.slots(timebase, since, until)]
    return Calendar(machines, closed)
