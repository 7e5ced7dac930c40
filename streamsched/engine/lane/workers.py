"""The jobs that await a worker's answer, and their retries."""

from collections import OrderedDict

from streamsched.engine.job import Job, Stage
from streamsched.engine.lane.backlog import Backlog
from streamsched.engine.lane.context import LaneContext
from streamsched.engine.lane.job_table import JobTable
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal

_DETAIL_LENGTH = 200


class Workers:
    __slots__ = ("_awaiting", "_backlog", "_jobs", "_lane", "_patient_until", "timeout")

    def __init__(self, lane: LaneContext, jobs: JobTable, backlog: Backlog) -> None:
        given = lane.settings.ack_timeout
        self.timeout = None if given is None else lane.timebase.span(given)
        self._lane = lane
        self._jobs = jobs
        self._backlog = backlog
        # In order of timeout. A job that has ended some other way is dropped when it is met.
        self._awaiting: OrderedDict[str, Job] = OrderedDict()
        self._patient_until = 0

    @property
    def unanswered(self) -> int:
        return 0 if self.timeout is None else len(self._jobs.live) - self._backlog.pending

    @property
    def room(self) -> int | None:
        """How many more jobs may await an answer, if there is a bound."""
        most = self._lane.settings.max_unacked
        return None if most is None else max(0, most - self.unanswered)

    def delivered(self, job: Job, slot: int) -> None:
        """The dispatch is in safe hands: the broker's, or the journal's."""
        if self.timeout is None:
            self._jobs.end(job, "dispatched", slot)
        else:
            since = self._lane.engine.now_ns if self._lane.wall else slot + 1
            self._await(job, since + self.timeout)

    def restore(self, job: Job, now_ticks: int) -> None:
        """Call in order of timeout."""
        if self.timeout is None:
            self._jobs.end(job, "dispatched", self._backlog.now)
        elif job.progress.answer_by > now_ticks + self.timeout:
            self._await(job, now_ticks + self.timeout)
        else:
            self._awaiting[job.id] = job

    def restart_timeouts(self) -> None:
        """Answers may be waiting at the broker, so silence until now proves nothing."""
        self._patient_until = self._backlog.now_ticks + (self.timeout or 0)

    def set_back(self) -> None:
        self.restart_timeouts()
        for job in filter(self._jobs.is_live, list(self._awaiting.values())):
            self._await(job, self._patient_until)

    def next_timeout(self) -> int | None:
        """None also while an answer that came in time is still unread."""
        while self._awaiting:
            if self._jobs.is_live(first := next(iter(self._awaiting.values()))):
                due = max(first.progress.answer_by, self._patient_until)
                slot, timebase = self._lane.timebase.up(due), self._lane.timebase
                unread_ns = self._lane.engine.unread_acks.get(self._lane.name)
                return slot if unread_ns is None or timebase.down(unread_ns) >= slot else None
            del self._awaiting[first.id]
        return None

    def time_out_one(self, reached: int) -> bool:
        if not self._awaiting or (due := self.next_timeout()) is None or due > reached:
            return False
        self._retry(next(iter(self._awaiting.values())), "no worker answered in time")
        return True

    def answer(self, ack: requests.Ack, not_before: int | None) -> None:
        job = self._jobs.live.get(ack.id)
        if job is None or not job.progress.attempt or self.timeout is None:
            return
        with_worker = job.stage in (Stage.UNCONFIRMED, Stage.AWAITING_ACK)
        if ack.status == "done":
            self._awaiting.pop(job.id, None)
            self._backlog.withdraw(job, "done")
        elif with_worker and ack.attempt in (None, job.progress.attempt):
            if ack.hold:
                job.progress = job.progress._replace(excused=job.progress.excused + 1)
            detail = f" ({ack.detail[:_DETAIL_LENGTH]})" if ack.detail else ""
            self._retry(job, f"the worker failed{detail}", not_before)

    def _await(self, job: Job, answer_by: int) -> None:
        job.stage, job.progress = Stage.AWAITING_ACK, job.progress._replace(answer_by=answer_by)
        self._awaiting[job.id] = job
        self._awaiting.move_to_end(job.id)
        self._jobs.save(job)

    def _retry(self, job: Job, why: str, not_before: int | None = None) -> None:
        """Offer a dispatched job to the lane again, like a new arrival."""
        backlog, settings, progress = self._backlog, self._lane.settings, job.progress
        self._awaiting.pop(job.id, None)
        spent, timebase = progress.attempt - progress.excused, self._lane.timebase
        if not_before is None and (backoff := settings.retry_backoff):
            not_before = backlog.now_ticks + timebase.span(backoff[min(spent, len(backoff)) - 1])
        if not_before is not None:
            job.progress = progress._replace(not_before=not_before)
        if progress.superseded:
            backlog.fail(job, Refusal("superseded", f"{why}, and it is no longer wanted"))
        elif spent >= settings.max_attempts:
            backlog.fail(job, Refusal("max_attempts", f"{why}, and no attempt is left"))
        elif job.deadline > max(backlog.now, timebase.up(not_before or 0)) and not job.late:
            backlog.readmit(job, "retry")
        elif settings.on_miss == "late":
            backlog.put_back(job, "retry")
        else:
            backlog.fail(job, Refusal("deadline", f"{why}, and no slot is left"))
