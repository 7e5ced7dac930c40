"""The jobs of a wall lane between their slot and the broker's confirmation.

A job is given its slot first, and becomes a dispatch only when the connection can take it. If
that takes too long, the job is taken back, and has used no attempt and no seq.
"""

from collections import deque
from heapq import heappop, heappush

from streamsched.core.gates import NEVER
from streamsched.engine.drivers.permits import Permits
from streamsched.engine.parts import Parts
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.messages import Attempt
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

# A job that is held up this long past its slot, or until its deadline, is taken back unsent.
_STALE_AFTER_NS = SECOND_NS // 4
# If every round trip is longer than this, the rest of it is due to the broker's distance.
_NEARBY_NS = MILLISECOND_NS
# One stall can make a few round trips slow, so it takes this many in a row to show distance.
_TRIPS_TO_PROVE_DISTANCE = 8


class Departures:
    def __init__(self, parts: Parts, permits: Permits) -> None:
        self.leaving: deque[tuple[LiveJob, int]] = deque()  # each job with its machine
        # A heap of the leaving jobs that stand behind a less urgent one, and so go stale before it.
        self._out_of_order: list[tuple[int, int, LiveJob]] = []
        self._latest_deadline = -NEVER
        self._parts = parts
        self._lane = parts.lane
        self._permits = permits
        self._distance = _BrokerDistance()
        self._slot = 0  # the slot of the leaving jobs
        self._free_ns = 0  # when the meter will let the first of them go
        self._lost_slot: int | None = None
        self._all_stale = False
        # A job can leave in one calendar period and be confirmed in the next, unseen by the
        # schedule. The schedule then chooses a job too many, and has to count afresh.
        self.quota_is_spent = False

    def start_slot(self, slot: int) -> None:
        self._slot, self._all_stale, self._latest_deadline = slot, False, -NEVER
        self._out_of_order.clear()

    def add(self, job: LiveJob, machine: int) -> None:
        self._permits.require(job, self._slot)
        self.leaving.append((job, machine))
        if (deadline := NEVER if job.late else job.deadline) < self._latest_deadline:
            heappush(self._out_of_order, (deadline, job.order, job))
        else:
            self._latest_deadline = deadline

    def hand_over(self, now_ns: int, steady_ns: int, wanted: int) -> int:
        """Put leaving jobs in the outbox until one has to wait. Returns the number of messages."""
        lane, meter, slot, handed = self._lane, self._parts.gates.meter, self._slot, 0
        starts_ns = slot * lane.timebase.slot_ticks
        # The wall clock may have stepped unnoticed, so the meter's time comes from steady time.
        metered_ns = steady_ns + lane.engine.skew_ns
        while (
            handed < wanted
            and (job := self._first()) is not None
            and now_ns < self._stale_ns(job)
            and self._is_permitted(job)
            and lane.engine.outbox.has_flight_room(lane.name)
        ):
            attempt = Attempt(job, job.progress.attempt + 1, slot, starts_ns, steady_ns)
            if meter.widest:
                if (wait_ns := meter.free_at(job, metered_ns) - metered_ns) > 0:
                    self._free_ns = now_ns + wait_ns
                    stale_ns = starts_ns + lane.timebase.slot_ticks + _STALE_AFTER_NS
                    is_long = stale_ns < self._free_ns < NEVER // 2
                    self.quota_is_spent = is_long and meter.rates.by_calendar
                    break
                attempt.claim = meter.take(job, metered_ns)
                self._count_from(job, now_ns)
            self._permits.spend(job)
            self._parts.lifecycle.send(job, slot, self.leaving.popleft()[1], attempt)
            handed += attempt.unconfirmed
        if handed:
            self._release_warnings()
        return handed

    def next_look_ns(self) -> int | None:
        """When a leaving job must be looked at again, whatever else happens."""
        if (job := self._first_to_go_stale()) is None:
            return None
        if self.quota_is_spent:
            return self._lane.engine.now_ns
        stale_ns = self._stale_ns(job)
        return self._free_ns if self._lane.engine.now_ns < self._free_ns < stale_ns else stale_ns

    def take_back_stale(self) -> bool:
        """Queue a job again that has waited too long, and say whether there was one."""
        job = self._first_to_go_stale()
        if job is None or self._lane.engine.now_ns < self._stale_ns(job):
            return False
        self._take_back(job, "lost_slots")
        return True

    def take_back_first(self, cause: str) -> bool:
        if job := self._first():
            self._take_back(job, cause)
        return job is not None

    def settle_claim(self, attempt: Attempt, steady_ns: int) -> None:
        """Start a dispatch's windows, now that the broker has answered or never will."""
        if attempt.claim:
            steady_ns -= self._distance.after_trip(attempt.sent_steady_ns, steady_ns)
            counted_ns = steady_ns + self._lane.engine.skew_ns
            self._parts.gates.meter.settle(attempt.job, attempt.claim, counted_ns)
            self._count_from(attempt.job, counted_ns)
            attempt.claim = 0

    def confirmed(self, attempt: Attempt) -> None:
        attempt.unconfirmed -= 1
        if not attempt.unconfirmed and self._is_current(attempt):
            self._parts.lifecycle.deliver(attempt.job, attempt.slot, self._lane.engine.now_ns)

    def refused(self, attempt: Attempt, refusal: Refusal) -> None:
        if self._is_current(attempt):
            self._parts.lifecycle.fail(attempt.job, refusal)

    def may_still_send(self, attempt: Attempt) -> bool:
        job, slot_ns = attempt.job, self._lane.timebase.slot_ticks
        in_time = job.late or self._lane.engine.now_ns < job.deadline * slot_ns
        return in_time and self._is_current(attempt)

    def cut_off(self, attempt: Attempt) -> None:
        if self._is_current(attempt):
            self.doubt(attempt.job, attempt.slot)

    def doubt(self, job: LiveJob, slot: int) -> None:
        self._count_lost(slot)
        self._parts.lifecycle.doubt(job)

    def _is_permitted(self, job: LiveJob) -> bool:
        if job not in self._parts.jobs.permitted:
            waiting = (each for each, _ in self.leaving if self._is_leaving(each))
            self._permits.grant_next(waiting)
        return self._permits.covers(job, self._slot)

    def _take_back(self, job: LiveJob, cause: str) -> None:
        # A job that is further back stays in the line, and is dropped when it reaches the front.
        if job is self.leaving[0][0]:
            self.leaving.popleft()
        # On an ordered lane no job may overtake this one, so they all go back.
        self._all_stale = self._lane.settings.ordered
        self._parts.backlog.refund(job, cause)
        self._release_warnings()
        self._count_lost(self._slot)
        self._parts.lifecycle.take_back(job, self._slot, cause)

    def _count_lost(self, slot: int) -> None:
        if slot != self._lost_slot:
            self._lost_slot = slot
            self._lane.counts["lost_slots"] += 1

    def _release_warnings(self) -> None:
        if not self.leaving:
            self._parts.backlog.warnings.release()

    def _count_from(self, job: LiveJob, at_ns: int) -> None:
        """Tell the schedule if a job left after its slot, so that it plans with the true time."""
        if (slot := at_ns // self._lane.timebase.slot_ticks) > self._slot:
            self._parts.backlog.schedule.delay(job, slot)

    def _first(self) -> LiveJob | None:
        leaving = self.leaving
        while leaving and not self._is_leaving(leaving[0][0]):
            # A cancelled job still counts in the schedule's limits, which errs on the safe side.
            leaving.popleft()
            self._release_warnings()
        return leaving[0][0] if leaving else None

    def _first_to_go_stale(self) -> LiveJob | None:
        first, others = self._first(), self._out_of_order
        if first is None:
            others.clear()
            return None
        while others and not self._is_leaving(others[0][2]):
            heappop(others)
        return min(first, others[0][2], key=self._stale_ns) if others else first

    def _is_leaving(self, job: LiveJob) -> bool:
        return job.stage is Stage.LEAVING and self._parts.jobs.is_live(job)

    def _stale_ns(self, job: LiveJob) -> int:
        if self._all_stale:
            return 0
        slot_ns = self._lane.timebase.slot_ticks
        stale_ns = (self._slot + 1) * slot_ns + _STALE_AFTER_NS
        return stale_ns if job.late else min(stale_ns, job.deadline * slot_ns)

    def _is_current(self, attempt: Attempt) -> bool:
        """This is False once the job has been answered, cancelled or sent again."""
        job = attempt.job
        return (
            job.stage is Stage.UNCONFIRMED
            and job.progress.attempt == attempt.number
            and self._parts.jobs.is_live(job)
        )


class _BrokerDistance:
    """The part of a round trip that delays every message alike, and so need not widen a window."""

    def __init__(self) -> None:
        self._shortest_ns = NEVER
        self._trips = 0  # counts only trips that began after the one before had ended
        self._last_end_ns = -NEVER

    def after_trip(self, start_ns: int, end_ns: int) -> int:
        self._shortest_ns = min(self._shortest_ns, end_ns - start_ns)
        if start_ns >= self._last_end_ns:
            self._trips, self._last_end_ns = self._trips + 1, end_ns
        proven = self._trips >= _TRIPS_TO_PROVE_DISTANCE
        return max(0, self._shortest_ns - _NEARBY_NS) if proven else 0
