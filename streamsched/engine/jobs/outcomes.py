"""The results and last errors of ended jobs, for `lookup`. They last as long as the ids do."""

from collections import OrderedDict
from collections.abc import Iterator

from pydantic_core import from_json

from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.steps import Fields
from streamsched.journal.tables import Row

_DROPPED = '{"result_dropped":true}'
_ROW_BYTES = 40


class Outcomes:
    """Each outcome is the text of a JSON object. Most jobs have none."""

    def __init__(self, lane: LaneContext) -> None:
        self._lane = lane
        self._texts: OrderedDict[str, str] = OrderedDict()  # the oldest comes first
        self._dropped: set[str] = set()
        self._bytes = 0

    @property
    def stored_bytes(self) -> int:
        return self._bytes + _ROW_BYTES * (len(self._texts) + len(self._dropped))

    def text(self, job_id: str) -> str | None:
        return _DROPPED if job_id in self._dropped else self._texts.get(job_id)

    def get(self, job_id: str) -> Fields:
        text = self.text(job_id)
        fields: Fields = from_json(text) if text else {}
        return fields

    def put(self, job_id: str, text: str) -> None:
        self._texts[job_id] = text
        self._bytes += len(text)
        self._store(job_id, text)
        while self._bytes > self._lane.limits.max_remembered_result_bytes:
            oldest, its_text = self._texts.popitem(last=False)
            self._bytes -= len(its_text)
            self._dropped.add(oldest)
            self._store(oldest, _DROPPED)

    def forget(self, job_id: str) -> None:
        if job_id in self._texts or job_id in self._dropped:
            self._bytes -= len(self._texts.pop(job_id, ""))
            self._dropped.discard(job_id)
            self._store(job_id, None)

    def restore(self, table: dict[str, str], job_ids: Iterator[str]) -> None:
        """`job_ids` are the remembered ids, oldest first."""
        for job_id in job_ids if table else ():
            if (text := table.pop(job_id, None)) == _DROPPED:
                self._dropped.add(job_id)
            elif text:
                self._texts[job_id] = text
                self._bytes += len(text)
        for job_id in table:
            self._store(job_id, None)

    def rows(self) -> Iterator[Row]:
        for job_id in [*self._dropped, *self._texts]:
            text = self.text(job_id)
            self._lane.changes.bytes += len(text or "")
            yield self._lane.tables.outcomes, job_id, text

    def _store(self, job_id: str, text: str | None) -> None:
        self._lane.changes.put(self._lane.tables.outcomes, job_id, text)
        self._lane.changes.bytes += len(text or "")
