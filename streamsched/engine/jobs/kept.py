"""The jobs that failed, missed or were shed, kept whole so that they can be run again."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from sortedcontainers import SortedDict

from streamsched import log
from streamsched.engine.state import rows
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.rows import KeptJob
from streamsched.engine.state.steps import JOBS_A_STEP, Fields
from streamsched.journal.tables import Row
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

KEPT_STATES = ("failed", "missed", "shed")

_ROW_BYTES = 250
_WARNING_INTERVAL_NS = 60 * SECOND_NS


class KeptJobs:
    def __init__(self, lane: LaneContext) -> None:
        self.bytes = 0
        self.counts: Counter[str] = Counter()  # by state
        self._lane = lane
        self._by_id: dict[str, KeptJob] = {}
        self._by_serial: SortedDict[int, str] = SortedDict()  # the oldest comes first
        self.last_serial = 0
        self._warned_ns = 0

    def __len__(self) -> int:
        return len(self._by_id)

    def get(self, job_id: str) -> KeptJob | None:
        kept = self._by_id.get(job_id)
        return kept if kept and kept.at_ms >= self._kept_since_ms() else None

    def after(self, serial: int) -> Iterator[tuple[str, KeptJob]]:
        """The kept jobs in order of their ends. They may change during the iteration."""
        while (found := next(self._by_serial.irange(serial + 1), None)) is not None:
            serial, job_id = found, self._by_serial[found]
            if kept := self.get(job_id):
                yield job_id, kept

    def newest_first(self) -> Iterator[tuple[str, KeptJob]]:
        """They may change during the iteration."""
        serial = self.last_serial + 1
        while found := next(self._by_serial.irange(maximum=serial - 1, reverse=True), None):
            serial, job_id = found, self._by_serial[found]
            if (kept := self.get(job_id)) is None:
                return  # Its time is up, and so is that of all the older ones.
            yield job_id, kept

    def keep(self, job: LiveJob, state: str, shown: Fields) -> None:
        """`shown` is what `list` will say about the job."""
        if not self._lane.settings.keep_failed_ns:
            return
        self.discard(job.id)
        self.last_serial += 1
        at_ms = self._lane.engine.now_ns // MILLISECOND_NS
        kept = rows.keep_job(job, self.last_serial, state, at_ms, shown)
        self._add(job.id, kept)
        self._lane.changes.put(self._lane.tables.kept, job.id, tuple(kept))
        self._lane.changes.bytes += len(job.payload)
        self.forget(at_most=2)
        self._keep_within_limits()

    def discard(self, job_id: str) -> None:
        if kept := self._by_id.pop(job_id, None):
            del self._by_serial[kept.serial]
            self.bytes -= _size(job_id, kept)
            self.counts[kept.state] -= 1
            self._lane.changes.put(self._lane.tables.kept, job_id, None)

    def forget(self, at_most: int = JOBS_A_STEP) -> None:
        """Drop the oldest jobs, if their time is up."""
        for _ in range(min(at_most, len(self._by_id))):
            if self.get(job_id := self._by_serial.peekitem(0)[1]):
                return
            self.discard(job_id)

    def restore(self, table: dict[str, Any]) -> None:
        for job_id, row in table.items():
            self._add(job_id, KeptJob(*row))
        self.last_serial = max(self._by_serial, default=0)
        self.forget(at_most=len(self._by_id))
        self._keep_within_limits()

    def rows(self) -> Iterator[Row]:
        for job_id in list(self._by_id):
            if kept := self._by_id.get(job_id):
                self._lane.changes.bytes += len(kept.payload)
                yield self._lane.tables.kept, job_id, tuple(kept)

    def _add(self, job_id: str, kept: KeptJob) -> None:
        self._by_id[job_id], self._by_serial[kept.serial] = kept, job_id
        self.bytes += _size(job_id, kept)
        self.counts[kept.state] += 1

    def _keep_within_limits(self) -> None:
        limits, now_ns = self._lane.limits, self._lane.engine.now_ns
        while len(self._by_id) > limits.max_kept_jobs or self.bytes > limits.max_kept_bytes:
            if abs(now_ns - self._warned_ns) > _WARNING_INTERVAL_NS:
                self._warned_ns = now_ns
                limit = "max_kept_bytes" if self.bytes > limits.max_kept_bytes else "max_kept_jobs"
                log.warning("lane.kept_jobs_dropped", lane=self._lane.name, limit=limit)
            self.discard(self._by_serial.peekitem(0)[1])

    def _kept_since_ms(self) -> int:
        return (self._lane.engine.now_ns - self._lane.settings.keep_failed_ns) // MILLISECOND_NS


def _size(job_id: str, kept: KeptJob) -> int:
    texts = (job_id, kept.payload, *(each for each in kept.shown.values() if isinstance(each, str)))
    return _ROW_BYTES + sum(map(len, texts))
