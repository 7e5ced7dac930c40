"""The meter records what a lane has really sent, and holds each dispatch to the lane's limits.

The schedule has the same limits in whole slots, and chooses jobs by them. But a job leaves some
time after its slot starts, so on a wall lane the meter has the last word. It counts in steady
nanoseconds, and from the broker's confirmation, because by then the broker surely had the job.
With `count_from = "answer"` it counts from the worker's answer, when the receiver surely had it.
"""

from collections import OrderedDict
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

from streamsched.core.gates import NEVER, cost_in, split_cost
from streamsched.core.limits import Limit, Rates
from streamsched.core.windows import Windows
from streamsched.engine.gates.doubts import lasting_limits
from streamsched.engine.gates.gate import Asked, LaneGate
from streamsched.engine.gates.sent_log import SentLog
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.rows import SentRow
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, Steps
from streamsched.journal.tables import Row, Tables
from streamsched.settings.pacing import PacingSettings

_FORGOTTEN_AT_ONCE = 8
_GROUPS_SHOWN = 8
# With more limits for groups than this, the rest are shown only for the groups that sent last.
_GROUP_LIMITS_SHOWN = 16


class Meter(LaneGate):
    name = "limits"
    asked = Asked.ON_SENDING

    def __init__(self, lane: LaneContext) -> None:
        super().__init__(lane)
        self.rates = Rates()
        self.lasting: list[Limit] = []
        self._spans: list[Limit] = []  # one limit for each kind of window
        # How long a dispatch is recorded, and how long its group is. This includes limits that
        # `configure` has removed, because they may be put back. With 0, nothing is recorded.
        self.widest = self._widest_of_groups = 0
        self._log = SentLog(lane)
        self._sent = self._log.by_claim
        self._unconfirmed: dict[int, SentRow] = {}
        # The claims of the jobs that await an answer, and whether each counts from that answer.
        self._unanswered: dict[int, bool] = {}
        self._windows = Windows(())
        self._groups: OrderedDict[str, Windows] = OrderedDict()  # least recently used first

    def set_rates(self, rates: Rates) -> Steps:
        """Count what has been sent against new limits, whose windows are in ticks."""
        self.rates, self._groups = rates, OrderedDict()
        self._windows = Windows.of(rates.jobs + rates.cost)
        self._spans = list({(n.window, n.periods): n for n in rates.limits}.values())
        self.lasting = lasting_limits(rates)
        self.remember_for(rates)
        for number, row in enumerate(self._sent.values(), 1):
            self._count(row)
            if not number % JOBS_A_STEP:
                yield

    def remember_for(self, rates: Rates) -> None:
        self.widest = max([self.widest, *(limit.window for limit in rates.limits)])
        self._widest_of_groups = max([self._widest_of_groups, *(n.window for n in rates.group)])

    @property
    def is_large(self) -> bool:
        return self._log.is_large

    @property
    def groups(self) -> int:
        return len(self._groups)

    def knows(self, group: str) -> bool:
        return group in self._groups

    def unconfirmed(self) -> Collection[SentRow]:
        return self._unconfirmed.values()

    def counts_from_answer(self, job: LiveJob) -> bool:
        return self._unanswered.get(job.progress.claim, False)

    def condense(self, now: int) -> Steps:
        """Merge old rows, but for those whose real cost may still come."""
        now -= self._lane.clock.skew_ns
        calendars = [limit.periods for limit in self._spans if limit.periods]
        yield from self._log.condense(
            now, now - self._widest_of_groups, calendars, self._unanswered
        )
        yield from self.set_rates(self.rates)

    def history(self) -> Iterator[SentRow]:
        """The recent dispatches that a new schedule must count, with their times in ticks.

        This leaves out the jobs that count from an answer which is still to come.
        """
        skew, unanswered = self._lane.clock.skew_ns, self._unanswered
        for claim, row in self._sent.items() if self.rates else ():
            if not unanswered.get(claim):
                yield row._replace(at=row.at + skew)

    def free_at(self, job: LiveJob, now: int) -> int:
        skew = self._lane.clock.skew_ns
        free = self._windows.free_at(job, now - skew)
        if job.group is not None and (windows := self._groups.get(job.group)):
            free = windows.free_at(job, free)
        return NEVER if free == NEVER else free + skew

    def room(self, start: int, end: int) -> int:
        skew = self._lane.clock.skew_ns
        return self._windows.room(start - skew, end - skew)

    def take(self, job: LiveJob, at: int) -> int:
        """The job fills its windows until it is settled. If it is not recorded, its claim is 0."""
        if not self.widest:
            return 0
        row = _row_of(job, at - self._lane.clock.skew_ns)
        claim = self._log.append(row)
        self._unconfirmed[claim] = row
        self._count(row)
        if self._lane.expects_answers:
            self._await_answer(job, claim)
        if not claim % _FORGOTTEN_AT_ONCE:
            self.forget(at, at_most=2 * _FORGOTTEN_AT_ONCE)
        return claim

    def settle(self, job: LiveJob, claim: int, at: int | None) -> None:
        assert at is not None, "the meter only takes jobs that are being sent"
        if claim:
            del self._unconfirmed[claim]
            if not self._unanswered.get(claim):
                self._start_windows(claim, at)

    def answered(self, job: LiveJob, now: int) -> None:
        """A job no longer awaits an answer, for whatever reason."""
        if self._unanswered.pop(job.progress.claim, False):
            self._start_windows(job.progress.claim, now)

    def correct(self, claim: int, cost: int | dict[str, int]) -> tuple[SentRow, SentRow] | None:
        """Count a job's real cost. Returns its row before and after, with their times in ticks.

        A name that the real cost leaves out keeps its estimate.
        """
        if (stated := self._sent.get(claim)) is None or stated.jobs > 1:
            return None
        if isinstance(cost, dict):
            names = stated.named_costs or filter(None, self.rates.cost_names)
            cost = {name: cost_in(stated, name) for name in names} | cost
        total, named = split_cost(cost)
        self._log.store(claim, real := stated._replace(cost=total, named_costs=named))
        self._windows.correct(stated, real, _counted_at(real))
        at = real.at + self._lane.clock.skew_ns
        return stated._replace(at=at), real._replace(at=at)

    def next_change(self, now: int) -> int | None:
        """When a limit next has nothing counted against it, if nothing more is sent."""
        if not (self._sent and self.rates.limits):
            return None
        ends = (
            limit.expiry(self._log.latest_at) + self._lane.clock.skew_ns for limit in self._spans
        )
        return min((end for end in ends if end > now), default=None)

    def usage(self, now: int) -> list[Fields]:
        """For a group limit, this shows the fullest of the groups that sent last."""
        if not self.rates.limits:
            return []
        now -= self._lane.clock.skew_ns
        used = {window.limit: window.used(now) for window in self._windows}
        used |= dict.fromkeys(self.rates.group[-_GROUP_LIMITS_SHOWN:], 0)
        for windows in islice(reversed(self._groups.values()), _GROUPS_SHOWN):
            for window in windows:
                used[window.limit] = max(used.get(window.limit, 0), window.used(now))
        return [{"limit": each.name, "used": n, "amount": each.amount} for each, n in used.items()]

    def forget(self, now: int, at_most: int) -> None:
        """Drop the dispatches and the groups that no window holds."""
        groups, now = self._groups, now - self._lane.clock.skew_ns
        self._log.forget(now - self.widest, at_most)
        for _ in range(min(at_most, len(groups))):
            if next(iter(groups.values())).empty_at(now) > now:
                break
            groups.popitem(last=False)

    def rows(self) -> Iterator[Row]:
        return self._log.rows()

    def state(self) -> Fields:
        widths = [self.widest, self._widest_of_groups]
        return {"recorded_for": widths} if self._is_overridden() else {}

    @property
    def stored_bytes(self) -> int:
        return self._log.stored_bytes

    def restore(self, state: Fields, tables: Tables, away: Sequence[LiveJob]) -> None:
        self._log.restore(tables)
        if self._is_overridden():
            widest, of_groups = state.get("recorded_for", (0, 0))
            self.widest = max(self.widest, widest)
            self._widest_of_groups = max(self._widest_of_groups, of_groups)

    def count_doubts(self, away: Sequence[LiveJob], now: int) -> None:
        """After a crash, each job that may have gone uncounted counts as sent just now.

        If the lane counts from answers, such a job fills its windows until it is released, and so
        does each job that a worker has. Call `set_rates` afterwards, to fill the windows.
        """
        now -= self._lane.clock.skew_ns
        unsettled = {claim: row for claim, row in self._sent.items() if row.unsettled}
        claims = {row.unsettled: claim for claim, row in unsettled.items()}
        for job in away if self.widest else ():
            if job.stage is Stage.AWAITING_ACK:
                claim = job.progress.claim
            # A job that was permitted for a later attempt may have left twice.
            elif job.progress.attempt or not (claim := claims.get(job.id, 0)):
                claim = self._log.append(row := _row_of(job, now))
                unsettled[claim] = row
            if self._lane.expects_answers and claim in self._sent:
                self._await_answer(job, claim)
                self._unanswered[claim] &= claim in unsettled
        for claim, row in unsettled.items():
            if not self._unanswered.get(claim):
                self._log.store(claim, row._replace(at=now, unsettled=None))

    def _is_overridden(self) -> bool:
        overrides = self._lane.overrides
        return bool(overrides) and not overrides.keys().isdisjoint(PacingSettings.model_fields)

    def _await_answer(self, job: LiveJob, claim: int) -> None:
        job.progress = job.progress._replace(claim=claim)
        self._unanswered[claim] = self._lane.settings.count_from == "answer"

    def _start_windows(self, claim: int, at: int) -> None:
        """An answer can come before the broker's confirmation, so this may be the second call."""
        if (row := self._sent.get(claim)) and row.unsettled is not None:
            at -= self._lane.clock.skew_ns
            self._log.store(claim, SentRow(at, row.cost, row.group, None, 1, row.named_costs))
            for windows in self._windows_of(row):
                windows.settle(row, NEVER, at)

    def _count(self, row: SentRow) -> None:
        for windows in self._windows_of(row):
            windows.take_many(row, _counted_at(row), row.jobs)

    def _windows_of(self, row: SentRow) -> tuple[Windows, ...]:
        if row.group is None or not self.rates.group:
            return (self._windows,)
        if row.group in self._groups:
            self._groups.move_to_end(row.group)
        else:
            self._groups[row.group] = Windows.of(self.rates.rule_for(row.group).limits)
        return self._windows, self._groups[row.group]


def _row_of(job: LiveJob, at: int) -> SentRow:
    options = job.options
    return SentRow(at, options.cost, options.group, job.id, 1, options.named_costs)


def _counted_at(row: SentRow) -> int:
    return row.at if row.unsettled is None else NEVER
