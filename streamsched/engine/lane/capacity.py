"""What a lane may use: its settings, as an operator has changed them, laid out as a calendar."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from streamsched.core.calendar import Calendar
from streamsched.core.interface import Schedule
from streamsched.core.limits import Limit, Rates
from streamsched.core.rates import RateScheduler
from streamsched.core.scheduler import Scheduler
from streamsched.engine.job import Job
from streamsched.engine.lane.context import LaneContext
from streamsched.engine.lane.holds import GroupHolds
from streamsched.protocol.timebase import Timebase
from streamsched.settings import rates
from streamsched.settings.blackouts import Blackout


@dataclass(slots=True)
class Controls:
    """What an operator or a worker has set, over and above the lane's settings."""

    paused: bool = False  # with no end in sight
    until: int | None = None  # the tick at which a timed pause ends
    relative: bool = False  # whether that end moves when the clock is set back
    held_until: int | None = None  # the tick at which a worker's hold on the lane ends
    # For each changed setting: the value in force, and the configured one that it overrides.
    overrides: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def any_set(self) -> bool:
        return bool(self.paused or self.until or self.relative or self.held_until or self.overrides)


class Capacity:
    __slots__ = ("_lane", "closed_until", "controls", "group_holds", "replan_ns")

    def __init__(self, lane: LaneContext) -> None:
        self.controls = Controls()
        # Weekly blackouts never end, so they are laid out well past here and then laid out again.
        self.replan_ns = 0
        self.closed_until = 0  # the tick up to which the calendar knows of a pause or a hold
        self.group_holds = GroupHolds(lane)
        self._lane = lane

    def setting(self, name: str) -> Any:
        override = self.controls.overrides.get(name)
        return override[0] if override else getattr(self._lane.settings, name)

    def override(self, name: str, value: Any) -> None:
        self.controls.overrides[name] = value, getattr(self._lane.settings, name)

    def restore(self, controls: Controls) -> None:
        """An override lasts until the config file gives its setting a new value."""
        self.controls = controls
        for name, (value, configured) in list(controls.overrides.items()):
            if getattr(self._lane.settings, name) == _unlisted(configured):
                self.override(name, _unlisted(value))
            else:
                del controls.overrides[name]

    def rates(self, unit_ticks: int = 1) -> Rates:
        """The limits in force, with their windows rounded up to whole units."""
        texts = tuple(self.setting(name) for name in rates.SETTINGS)
        return _read_rates(texts, unit_ticks, wall=self._lane.wall)

    def new_schedule(self, now: int) -> Schedule[Job]:
        """An empty one, with today's capacity."""
        settings = self._lane.settings
        if (limits := self.rates(self._lane.timebase.slot_ticks)) or settings.ordered:
            return RateScheduler(
                self._calendar(now),
                limits,
                now=now,
                on_miss=settings.on_miss,
                overload=settings.overload,
                margin=settings.margin,
                ordered=settings.ordered,
                acks=settings.ack_timeout is not None,
            )
        return Scheduler(
            self._calendar(now),
            now=now,
            on_miss=settings.on_miss,
            overload=settings.overload,
            margin=settings.margin,
        )

    def _calendar(self, now: int) -> Calendar:
        lane, timebase = self._lane, self._lane.timebase
        now_ns, ahead_ns = lane.engine.now_ns, lane.engine.limits.max_ahead_ns
        self.replan_ns = now_ns + ahead_ns
        # Rounded, so that all the lanes of a template share one calendar.
        since = now * timebase.slot_ticks // ahead_ns * ahead_ns
        until = (now_ns // ahead_ns + 4) * ahead_ns
        calendar = _laid_out(
            lane.settings.blackouts, timebase, self.setting("machines"), since, until
        )
        self.closed_until = max(self.controls.until or 0, self.controls.held_until or 0)
        opens = timebase.up(self.closed_until)
        return calendar.closed_before(opens) if opens > now else calendar


def _unlisted(stored: Any) -> Any:
    return tuple(stored) if isinstance(stored, list) else stored


@lru_cache(maxsize=256)
def _read_rates(texts: tuple[tuple[str, ...], ...], unit_ticks: int, *, wall: bool) -> Rates:
    def limit(setting: str, text: str) -> Limit:
        exact = rates.read_limit(setting, text, wall=wall)
        return replace(exact, window=-(-exact.window // unit_ticks))

    kinds = zip(rates.SETTINGS, texts, strict=True)
    return Rates(*(tuple(limit(setting, text) for text in each) for setting, each in kinds))


@lru_cache(maxsize=256)
def _laid_out(
    blackouts: tuple[Blackout, ...], timebase: Timebase, machines: int, since: int, until: int
) -> Calendar:
    closed = [each for blackout in blackouts for each in blackout.slots(timebase, since, until)]
    return Calendar(machines, closed)
