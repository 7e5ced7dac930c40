"""The dashboard's lists of a lane's jobs and workers. Each reads a bounded part of the lane."""

import time
from collections.abc import AsyncIterator, Callable
from datetime import datetime
from itertools import islice

from pydantic_core import from_json, to_json

from streamsched.engine.lanes.view import LaneView
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.rows import KeptJob
from streamsched.engine.state.steps import Fields
from streamsched.protocol.times import MILLISECOND_NS
from streamsched.protocol.words import brief, describe_wait
from streamsched.web.labels import cost_text, name_of, time_text
from streamsched.web.pace import Body, Pace

MOST_ROWS = 500
# Where there is no index, a search looks at only this many live jobs, and as many kept ones.
MOST_SEARCHED = 20_000
# The workers are read in one piece, so the more of them are shown, the fewer jobs each shows.
_JOBS_OF_WORKERS = 500
_LONGEST_NAME = 1024
_LONGEST_CONTENT = 16_000
_NAMES = ("key", "group", "recurring", "forward_to", "worker", "reason", "detail")


class JobLists:
    """Makes one answer. The lane goes on between two rows, so each row is read by itself."""

    def __init__(self, lane: Callable[[], LaneView], pace: Pace, most: int) -> None:
        self._lane = lane
        self._jobs = lane().jobs
        self._pace = pace
        self._most = most
        self._rows: dict[str, bytes] = {}
        self._notes: Fields = {"more": False}

    async def live(self) -> Body:
        for job in self._jobs.in_order():
            if not await self._add(self._live_row(job)):
                break
        return await self._body()

    async def kept(self, state: str) -> Body:
        wanted = self._jobs.kept_counts.get(state, 0)
        if wanted:
            async for row in self._kept_rows(lambda kept: kept.state == state):
                if not await self._add(row) or len(self._rows) == wanted:
                    break
        return await self._body()

    async def find(self, text: str, *, with_content: bool) -> Body:
        """The job with this id, and then the jobs with this key, group or topic."""
        jobs = self._jobs
        if row := self._by_id(text, with_content=with_content):
            await self._add(row)
        members, self._notes["in_group"] = jobs.in_group(text, self._most + 1)
        for job in [*jobs.with_key(text), *members]:
            if jobs.live(job.id) is job and not await self._add(self._live_row(job)):
                return await self._body()
        oldest = jobs.in_order() if self._lane().settings.intake else iter(())
        for job in islice(oldest, MOST_SEARCHED):
            if job.options.topic == text and not await self._add(self._live_row(job)):
                return await self._body()
            await self._pace.step()
        if next(oldest, None):
            self._notes["searched"] = MOST_SEARCHED

        def matches(kept: KeptJob) -> bool:
            return text in map(kept.shown.get, ("key", "group", "topic"))

        async for row in self._kept_rows(matches):
            if not await self._add(row):
                break
        return await self._body()

    async def workers(self) -> Body:
        workers = self._jobs.workers(self._most + 1, _JOBS_OF_WORKERS // self._most)
        for worker in workers:
            row = {
                "id": worker.name,
                "capacity": worker.capacity,
                "holds": worker.holds,
                "silent_ms": worker.silent_ns // MILLISECOND_NS,
                "jobs": [
                    {
                        "id": job.id,
                        "name": brief(job.options.topic or job.id),
                        "ms": held_ns // MILLISECOND_NS,
                    }
                    for job, held_ns in worker.jobs
                ],
            }
            if not await self._add(row):
                break
        return await self._body()

    def _by_id(self, job_id: str, *, with_content: bool) -> Fields | None:
        jobs, payload, outcome = self._jobs, None, None
        if job := jobs.live(job_id):
            row, payload = self._live_row(job), job.payload
        elif kept := jobs.kept(job_id):
            row, payload = self._kept_row(kept), kept.payload
        elif ended := jobs.ended(job_id):
            row, outcome = _row({"id": job_id, **ended}), jobs.outcome(job_id)
            if outcome and not outcome.startswith('{"result":'):
                row, outcome = _row({"id": job_id, **ended, **from_json(outcome)}), None
            row["ended_ms"] = ended.get("ended_ms")
        else:
            return None
        result = outcome and outcome[: _LONGEST_CONTENT + 20].removeprefix('{"result":')[:-1]
        content = {"payload": payload, "result": result}
        shown = {name: text for name, text in content.items() if text not in (None, "null")}
        if not with_content:
            return row | {"exact": True, "hidden": list(shown)}
        return row | {"exact": True} | {n: brief(t, _LONGEST_CONTENT) for n, t in shown.items()}

    def _live_row(self, job: LiveJob) -> Fields:
        row, lane = _row(self._jobs.describe(job)), self._lane()
        if row["state"] == "pending" and (wait := lane.waiting_for(job)):
            row["waits"] = _wait_words(lane, job, wait)
        return row | {"late": job.late}

    def _kept_row(self, kept: KeptJob) -> Fields:
        return _row(self._jobs.describe_kept(kept)) | {"kept": True, "ended_ms": kept.at_ms}

    async def _kept_rows(self, wanted: Callable[[KeptJob], bool]) -> AsyncIterator[Fields]:
        newest = self._jobs.kept_newest_first()
        for _, kept in islice(newest, MOST_SEARCHED):
            if wanted(kept):
                yield self._kept_row(kept)
            await self._pace.step()
        if next(newest, None):
            self._notes["searched"] = MOST_SEARCHED

    async def _add(self, row: Fields) -> bool:
        """Returns False if the list is full."""
        if row["id"] not in self._rows:
            if len(self._rows) == self._most:
                self._notes["more"] = True
                return False
            self._rows[row["id"]] = to_json(row)
        await self._pace.step()
        return True

    async def _body(self) -> Body:
        body = Body(to_json(self._notes)[:-1] + b',"rows":[')
        for number, row in enumerate(self._rows.values()):
            body.add(b"," + row if number else row)
            await self._pace.step()
        body.add(b"]}")
        return body


def _wait_words(lane: LaneView, job: LiveJob, wait: Fields) -> str:
    timebase = lane.timebase
    if wait["reason"] == "slot":
        return "waits for its turn"
    if wait["reason"] == "held" and wait.get("until_slot") == timebase.up(job.progress.not_before):
        wait = wait | {"reason": "its next attempt"}
    words = describe_wait(wait, time_text(timebase, lane.slot_at(time.time_ns())))
    return words.removeprefix("the next job ")


def _row(listed: Fields) -> Fields:
    """`id` is exact, for actions. All other text is fit to be shown."""
    row = {name: brief(listed[name], _LONGEST_NAME) for name in _NAMES if listed.get(name)}
    return row | {
        "id": listed["id"],
        "name": brief(name_of(listed), _LONGEST_NAME),
        "state": listed["state"],
        "attempt": listed.get("attempt"),
        "priority": listed.get("priority"),
        "cost": cost_text(listed.get("cost")),
        "release": _moment(listed, "release"),
        "deadline": _moment(listed, "deadline"),
    }


def _moment(listed: Fields, name: str) -> int | str | None:
    """Unix milliseconds on a wall lane, and otherwise words."""
    if name in listed:
        return round(datetime.fromisoformat(listed[name]).timestamp() * 1000)
    return f"slot {listed[f'{name}_slot']}" if f"{name}_slot" in listed else None
