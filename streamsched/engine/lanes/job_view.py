"""A lane's single jobs and workers, as the dashboard sees them. Looking changes nothing.

Every call is brief however long the lane is, and every iterator does little for each item.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from streamsched.engine.parts import Parts
from streamsched.engine.requests.existing_jobs import describe_kept, describe_live, state_of
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.rows import KeptJob
from streamsched.engine.state.steps import Fields


class WorkerView(NamedTuple):
    name: str
    capacity: int
    silent_ns: int
    holds: int
    # Its oldest jobs, each with the time since it was sent.
    jobs: list[tuple[LiveJob, int]]


class JobView:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    def live(self, job_id: str) -> LiveJob | None:
        return self._parts.jobs.live.get(job_id)

    def with_key(self, key: str) -> list[LiveJob]:
        jobs = self._parts.jobs
        return list(filter(None, (jobs.kept_in_place.get(key), jobs.by_key.get(key))))

    def in_group(self, group: str, most: int) -> tuple[list[LiveJob], int]:
        """A group's oldest live jobs, and how many it has in all."""
        by_group = self._parts.jobs.by_group
        return by_group.oldest(group, most), by_group.count(group)

    def in_order(self) -> Iterator[LiveJob]:
        """The live jobs in order of arrival. The lane may change during the iteration."""
        return self._parts.jobs.in_order()

    def describe(self, job: LiveJob) -> Fields:
        """What `list` says about a live job."""
        return describe_live(self._parts, job)

    def ended(self, job_id: str) -> Fields | None:
        """What is remembered of an ended or a recurring job, with `ended_ms` if it has ended."""
        ended, state = self._parts.jobs.ended(job_id), state_of(self._parts, job_id)
        return {**state, "ended_ms": ended.at_ms} if state and ended else state

    def outcome(self, job_id: str) -> str | None:
        """An ended job's result or error, as the text of a JSON object. It may be long."""
        return self._parts.jobs.outcomes.text(job_id)

    def kept(self, job_id: str) -> KeptJob | None:
        return self._parts.endings.kept.get(job_id)

    def kept_newest_first(self) -> Iterator[tuple[str, KeptJob]]:
        """The lane may change during the iteration."""
        return self._parts.endings.kept.newest_first()

    @property
    def kept_counts(self) -> Mapping[str, int]:
        return self._parts.endings.kept.counts

    describe_kept = staticmethod(describe_kept)

    def workers(self, most: int, most_jobs: int) -> list[WorkerView]:
        """The workers that joined first. The pool's own order changes with every renewal."""
        workers, now_ns = self._parts.gates.pool.workers, self._parts.lane.engine.steady_ns
        views = []
        for name in islice(dict.keys(workers), most):
            worker = workers[name]
            held = islice(worker.jobs.items(), most_jobs)
            jobs = [(job, now_ns - sent.steady_ns if sent else 0) for job, sent in held]
            silent_ns = now_ns - max(worker.heard_ns, self._parts.lane.engine.listening_since_ns)
            views.append(WorkerView(name, worker.capacity, silent_ns, len(worker.jobs), jobs))
        return views
