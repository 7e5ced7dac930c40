"""A lane's jobs by id, live and ended. Every change here is also a change to the journal."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from streamsched.engine.jobs.arrival_order import ArrivalOrder
from streamsched.engine.jobs.outcomes import Outcomes
from streamsched.engine.jobs.payloads import LONG, Payloads
from streamsched.engine.state import rows
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import NO_OPTIONS, LiveJob, Options, Stage
from streamsched.engine.state.rows import Ended, EndedRow
from streamsched.journal.tables import Row
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import MILLISECOND_NS

_LIVE_ROW_BYTES = 92
_ENDED_ROW_BYTES = 50


class _JobsByName:
    """The live jobs that share a name."""

    def __init__(self) -> None:
        self._jobs: dict[str, dict[str, LiveJob]] = {}
        self._last_gone: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._jobs)

    def note_gone(self, name: str | None, job: LiveJob) -> None:
        if name is not None:
            self._last_gone[name] = job.order

    def has_overtaken(self, name: str, order: int) -> bool:
        """Whether a job that came later than `order` has been given a slot."""
        return self._last_gone.get(name, 0) > order

    def newest(self, name: str) -> LiveJob:
        return next(reversed(self._jobs[name].values()))

    def of(self, name: str) -> list[LiveJob]:
        return list(self._jobs.get(name, {}).values())

    def oldest(self, name: str, most: int) -> list[LiveJob]:
        return list(islice(self._jobs.get(name, {}).values(), most))

    def each(self, name: str) -> Iterator[LiveJob]:
        """The table must not change during the iteration."""
        return iter(self._jobs.get(name, {}).values())

    def names(self) -> list[str]:
        return list(self._jobs)

    def count(self, name: str) -> int:
        return len(self._jobs.get(name, ()))

    def add(self, name: str | None, job: LiveJob) -> None:
        if name is not None:
            self._jobs.setdefault(name, {})[job.id] = job

    def remove(self, name: str | None, job: LiveJob) -> None:
        if name is not None and job.id in self._jobs.get(name, ()):
            del self._jobs[name][job.id]
            if not self._jobs[name]:
                del self._jobs[name]
                self._last_gone.pop(name, None)


class JobTable:
    def __init__(self, lane: LaneContext) -> None:
        self.arrivals = 0
        self.live: dict[str, LiveJob] = {}
        self._arrivals = ArrivalOrder(self.live)
        self.by_key: dict[str, LiveJob] = {}
        # For each key, a pending job that keeps its place though a newer one has the key.
        self.kept_in_place: dict[str, LiveJob] = {}
        self.by_series = _JobsByName()
        self.by_group = _JobsByName()
        self.sent_by_reply_topic = _JobsByName()  # in the order in which they first went
        self.last_gone = 0  # the `order` of the job that was last given a slot
        # The jobs whose rows let them leave without a further commit, and the batch of each row.
        self.permitted: dict[LiveJob, int] = {}
        self.payloads = Payloads(lane)
        self.outcomes = Outcomes(lane)
        self._ended: OrderedDict[str, EndedRow] = OrderedDict()
        self._table = lane.tables.jobs
        self._engine = lane.engine
        self._changes = lane.changes
        self._one_at_a_time = lane.settings.ordered and lane.expects_answers
        self._live_bytes = 0
        self._ended_bytes = 0

    @property
    def stored_bytes(self) -> int:
        """Roughly what a fresh copy of the table would take."""
        layout = len(self.live) * _LIVE_ROW_BYTES + len(self._ended) * _ENDED_ROW_BYTES
        ended_bytes = self._ended_bytes + self.outcomes.stored_bytes
        return self._live_bytes + self.payloads.bytes + ended_bytes + layout

    def new_job(self, job_id: str, priority: int, payload: str, options: Options) -> LiveJob:
        self.arrivals += 1
        return LiveJob(job_id, self.arrivals, priority, payload, options)

    def is_live(self, job: LiveJob) -> bool:
        return self.live.get(job.id) is job

    def in_order(self, after: int = 0) -> Iterator[LiveJob]:
        """The live jobs in order of arrival. The table may change during the iteration."""
        return self._arrivals.after(after)

    def ended(self, job_id: str) -> Ended | None:
        ended = self._ended.get(job_id)
        if ended is None or rows.ended_at_ms(ended) < self._forgotten_before_ms():
            return None
        return Ended(*ended)

    def require_room(self, job: LiveJob, instead_of: LiveJob | None = None) -> None:
        limits, growth = self._engine.limits, _size(job)
        if instead_of is None and len(self.live) >= limits.max_pending:
            raise Refusal("queue_full", f"the lane is full; max_pending is {limits.max_pending}")
        if instead_of:
            growth -= _size(instead_of)
        if instead_of or len(job.payload) >= LONG:
            growth += self.payloads.growth(job.payload, instead_of.payload if instead_of else "")
        if 0 < growth > limits.max_pending_bytes - self._live_bytes - self.payloads.bytes:
            raise Refusal(
                "queue_full", f"the lane is full; max_pending_bytes is {limits.max_pending_bytes}"
            )

    def add(self, job: LiveJob) -> None:
        """Add a new job, or an amended copy in place of the original. The caller then saves it."""
        if len(job.payload) >= LONG:
            job.payload = self.payloads.hold(job.payload)
        if previous := self.live.get(job.id):
            self._unindex(previous)
        else:
            self._arrivals.add(job)
            if self._ended.pop(job.id, None):
                self._ended_bytes -= len(job.id)
                self.outcomes.forget(job.id)
        self.live[job.id] = job
        self._live_bytes += _size(job)
        if (options := job.options) is not NO_OPTIONS:
            self.by_series.add(options.recurring, job)
            self.by_group.add(options.group, job)
            if job.progress.attempt:
                self.sent_by_reply_topic.add(options.reply_topic, job)
            if options.key is not None and not job.progress.superseded:
                self.by_key[options.key] = job
            elif job.progress.superseded and job.options.first_order is not None:
                self.note_superseded(job)

    def note_superseded(self, job: LiveJob) -> None:
        if job.options.key is not None and job.stage is Stage.PENDING:
            self.kept_in_place[job.options.key] = job

    def restore_ended(self, ended: list[tuple[str, EndedRow]], outcomes: dict[str, str]) -> None:
        self._ended.update(sorted(ended, key=lambda pair: rows.ended_at_ms(pair[1])))
        self._ended_bytes = sum(map(len, self._ended))
        self.outcomes.restore(outcomes, iter(self._ended))
        self.forget()

    def save(self, job: LiveJob) -> None:
        if job in self.permitted:
            self.permitted[job] = self._changes.batch
        self._changes.put(self._table, job.id, self._row(job))

    def end(self, job: LiveJob, state: str, slot: int) -> None:
        del self.live[job.id]
        self._arrivals.remove(job)
        self._unindex(job)
        if self._one_at_a_time and job.options.group is not None:
            self._defer_permits(job.options.group)
        at_ms = self._engine.now_ns // MILLISECOND_NS
        self._remember(job.id, rows.write_ended(job, state, at_ms, slot))
        self._ended_bytes += len(job.id)
        if len(self._ended) > self._engine.limits.max_remembered_ids:
            self._forget_oldest()

    def revise(self, job_id: str, was: str, state: str) -> bool:
        """Correct how a job ended. False if it is known to have ended some other way."""
        if (ended := self.ended(job_id)) and ended.state == was:
            self._remember(job_id, (state, *ended[1:]))
        return ended is None or ended.state == was

    def forget(self, at_most: int | None = None) -> None:
        """Drop ids past their time. The journal loses them at its next clean-up."""
        before_ms, keep = self._forgotten_before_ms(), self._engine.limits.max_remembered_ids
        for _ in range(min(len(self._ended), at_most or len(self._ended))):
            oldest = next(iter(self._ended.values()))
            if len(self._ended) <= keep and rows.ended_at_ms(oldest) >= before_ms:
                return
            self._forget_oldest()

    def rows(self) -> Iterator[Row]:
        """The rows of all the ids that are known now. Each is read when its turn comes."""
        yield from self.payloads.rows()
        yield from self.outcomes.rows()
        # The ids are popped one by one, because freeing a million at once would cost a slot.
        ids = [*dict.keys(self._ended), *self.live]
        before_ms = self._forgotten_before_ms()
        while ids:
            if job := self.live.get(job_id := ids.pop()):
                yield self._table, job_id, self._row(job)
            elif (ended := self._ended.get(job_id)) and rows.ended_at_ms(ended) >= before_ms:
                yield self._table, job_id, ended
            else:
                yield self._table, job_id, None

    def _row(self, job: LiveJob) -> tuple[Any, ...]:
        payload = job.payload if len(job.payload) < LONG else self.payloads.for_row(job.payload)
        return rows.write_job(job, payload, permitted=job in self.permitted)

    def _defer_permits(self, group: str) -> None:
        """Make the next job of an ordered group wait until the end of this one is stored.

        Otherwise a crash could bring this job back after its successor had gone.
        """
        few = self.by_group.count(group) < len(self.permitted)
        for job in self.by_group.of(group) if few else self.permitted:
            if job.options.group == group and job in self.permitted:
                self.permitted[job] = self._changes.batch

    def _unindex(self, job: LiveJob) -> None:
        self._live_bytes -= _size(job)
        if len(job.payload) >= LONG:
            self.payloads.release(job.payload)
        self.permitted.pop(job, None)
        if (options := job.options) is not NO_OPTIONS:
            self.by_series.remove(options.recurring, job)
            self.by_group.remove(options.group, job)
            self.sent_by_reply_topic.remove(options.reply_topic, job)
            if options.key is not None and self.by_key.get(options.key) is job:
                del self.by_key[options.key]
            if options.key is not None and self.kept_in_place.get(options.key) is job:
                del self.kept_in_place[options.key]

    def _remember(self, job_id: str, ended: EndedRow) -> None:
        self._ended[job_id] = ended
        self._changes.put(self._table, job_id, ended)

    def _forget_oldest(self) -> None:
        job_id, _ = self._ended.popitem(last=False)
        self._ended_bytes -= len(job_id)
        self.outcomes.forget(job_id)

    def _forgotten_before_ms(self) -> int:
        return (self._engine.now_ns - self._engine.limits.remember_ids_ns) // MILLISECOND_NS


def _size(job: LiveJob) -> int:
    """The bytes of a job's texts. A long payload is counted in `Payloads` instead."""
    payload, options = job.payload, job.options
    size = len(job.id)
    if len(payload) < LONG:
        size += len(payload) if payload.isascii() else len(payload.encode())
    if options is not NO_OPTIONS:
        size += len(options.key or "") + len(options.forward_to or "") + len(options.group or "")
        if options.plain:
            size += (
                len(options.topic or "")
                + len(options.reply_topic or "")
                + len(options.online_topic or "")
            )
        if properties := options.properties:
            size += len(repr(properties))
    return size
