"""Recurring jobs. Each instance becomes an ordinary job once its release is within the horizon."""

from dataclasses import dataclass, field, fields
from typing import Any

from streamsched.engine.lane import LiveLane
from streamsched.engine.reading import read_cargo, read_span
from streamsched.engine.ticket import Extras, Stage, Ticket, Window
from streamsched.protocol.parsing import Refusal, invalid, too_large
from streamsched.protocol.requests import Recur


@dataclass(slots=True)
class Series:
    """Times are ticks. Two series are equal if they were declared alike."""

    id: str
    period: int
    offset: int
    deadline_in: int
    priority: int
    payload: str
    extras: Extras
    next_release: int = field(default=0, compare=False)
    configured: bool = field(default=False, compare=False)
    # A cancelled series from the config file is kept, so that a restart does not revive it.
    cancelled: bool = field(default=False, compare=False)

    def start_at(self, ticks: int) -> None:
        ticks = max(ticks, self.offset)
        self.next_release = ticks + (self.offset - ticks) % self.period

    def suits(self, slot_ticks: int) -> bool:
        return slot_ticks <= min(self.period, self.deadline_in)

    def row(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


class Recurring:
    def __init__(self, lane: LiveLane) -> None:
        self.table = f"recurring/{lane.name}"
        self.series: dict[str, Series] = {}
        # The first slot at which an instance enters the horizon.
        self.next_refill: int | None = None
        self._lane = lane

    def active(self, series_id: str) -> Series | None:
        series = self.series.get(series_id)
        return series if series and not series.cancelled else None

    def running(self) -> list[Series]:
        return [series for series in self.series.values() if not series.cancelled]

    def read(self, request: Recur) -> Series:
        lane = self._lane
        period = read_span(lane, "period", request.period)
        if period < lane.timebase.slot_ticks:
            raise invalid("period", "must be at least one slot")
        deadline_in = period
        if request.deadline_in is not None:
            deadline_in = read_span(lane, "deadline_in", request.deadline_in)
        if deadline_in < lane.timebase.slot_ticks:
            raise invalid("deadline_in", "must be at least one slot")
        offset = read_span(lane, "offset", request.offset)
        payload, extras = read_cargo(lane, request)
        extras = {**extras, "recurring": request.id}
        return Series(request.id, period, offset, deadline_in, request.priority, payload, extras)

    def declare(self, series: Series) -> None:
        """Start a series in place of any with its id, or raise a Refusal and change nothing."""
        lane, limit = self._lane, self._lane.context.limits.max_recurring
        if series.id not in self.series and len(self.series) >= limit:
            raise too_large("the lane has too many recurring jobs", "max_recurring", limit)
        series.start_at((lane.now - 1) * lane.timebase.slot_ticks + 1)
        previous = self._instances(series.id) if series.id in self.series else []
        if lane.settings.overload == "reject" and not series.configured:
            self._require_fit(series, [each for each in previous if each.stage is Stage.PENDING])
        self._withdraw(previous)
        self.series[series.id] = series
        self.save(series)

    def cancel(self, series: Series, *, forget: bool = False) -> None:
        self._withdraw(self._instances(series.id))
        series.cancelled = True
        self.save(series)
        if forget or not series.configured:
            del self.series[series.id]
            self._lane.context.changes[self.table][series.id] = None

    def save(self, series: Series) -> None:
        self._lane.context.changes[self.table][series.id] = series.row()
        self.next_refill = 0

    def refill_one(self) -> bool:
        """Create the earliest instance that is due, and say whether there was one."""
        lane = self._lane
        if self.next_refill is None or self.next_refill > lane.now:
            return False
        series = min(self.running(), key=lambda each: each.next_release, default=None)
        self.next_refill = None if series is None else self._enters_horizon(series.next_release)
        if series is None or self.next_refill is None or self.next_refill > lane.now:
            return False
        ticket = self._instance(series, series.next_release)
        series.next_release += series.period
        self.save(series)
        lane.counts["accepted"] += 1
        try:
            lane.admit(ticket, "arrival")
        except Refusal as refusal:
            lane.fail(ticket, refusal)
        return True

    def instances_before(self, slot: int) -> int:
        """How many instances would be created if the lane ran on to `slot`."""
        until = (slot + self._lane.settings.horizon) * self._lane.timebase.slot_ticks
        return sum(max(0, until - each.next_release) // each.period for each in self.running())

    def skip_downtime(self, reached: int) -> None:
        """Of the instances released while a wall lane stood still, keep only the newest."""
        lane, timebase = self._lane, self._lane.timebase
        reached_ticks = reached * timebase.slot_ticks
        overtaken: dict[str, list[Ticket]] = {series.id: [] for series in self.running()}
        for ticket in lane.scheduler.queue if overtaken else ():
            series = self.active(ticket.extras.get("recurring", ""))
            if not series or ticket.late or ticket.release_at is None or ticket.attempt:
                continue
            if ticket.release >= lane.now and ticket.release_at + series.period <= reached_ticks:
                overtaken[series.id].append(ticket)
        for series in self.running():
            tickets = overtaken[series.id]
            unmade = max(0, reached_ticks - series.next_release) // series.period
            if not tickets and not unmade:
                continue
            first = min(tickets) if tickets else self._instance(series, series.next_release)
            about = {**lane.voice.job(first), "instances": len(tickets) + unmade}
            lane.voice.alarm("missed", reached, about, series.payload)
            for ticket in tickets:
                lane.withdraw(ticket, "missed")
            lane.counts.update(accepted=unmade, missed=unmade)
            series.next_release += unmade * series.period
            self.save(series)

    def _enters_horizon(self, release: int) -> int:
        return self._lane.timebase.up(release) - self._lane.settings.horizon + 1

    def _instance(self, series: Series, release: int) -> Ticket:
        lane = self._lane
        while (job_id := f"{series.id}@{lane.arrivals + 1}") in lane.jobs.live:
            lane.arrivals += 1
        ticket = lane.new_ticket(job_id, series.priority, series.payload, series.extras)
        # From the slot of its release, so that rounding never shortens an instance's window.
        deadline = lane.timebase.up(release) * lane.timebase.slot_ticks + series.deadline_in
        ticket.set_window(Window(release, deadline, True), lane.timebase, lane.now)
        return ticket

    def _instances(self, series_id: str) -> list[Ticket]:
        live = self._lane.jobs.live.values()
        return [ticket for ticket in live if ticket.extras.get("recurring") == series_id]

    def _withdraw(self, instances: list[Ticket]) -> None:
        for ticket in instances:
            if ticket.stage is Stage.PENDING:
                self._lane.withdraw(ticket, "cancelled")
            else:
                self._lane.supersede(ticket)

    def _require_fit(self, series: Series, previous: list[Ticket]) -> None:
        """Try the instances within the horizon, then put everything back."""
        scheduler, release, trial = self._lane.scheduler, series.next_release, []
        for ticket in previous:
            scheduler.remove(ticket)
        try:
            while self._enters_horizon(release) <= scheduler.now:
                ticket = self._instance(series, release)
                if conflict := scheduler.admit(ticket):
                    raise self._lane.infeasible(ticket, conflict.witness)
                trial.append(ticket)
                release += series.period
        finally:
            for ticket in trial:
                scheduler.remove(ticket)
            for ticket in previous:
                scheduler.place(ticket)
