"""What all the parts of one lane share."""

from collections import Counter
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

from streamsched import log
from streamsched.engine import rows
from streamsched.engine.context import Context
from streamsched.settings.lanes import LaneSettings

Fields = dict[str, Any]
# Work that may be long yields between its pieces. Nothing else changes the lane meanwhile.
Steps = Iterator[None]
Answer = Generator[None, None, Fields]

JOBS_A_STEP = 32


class Arrival(NamedTuple):
    at_ns: int
    waited_ns: int = 0  # the longest that the message may have been at the broker


class LaneContext:
    __slots__ = ("counts", "engine", "name", "settings", "tables", "timebase", "wall")

    def __init__(self, name: str, settings: LaneSettings, engine: Context) -> None:
        self.name = name
        self.settings = settings
        self.engine = engine
        self.tables = rows.tables_of(name)
        self.timebase = settings.timebase()
        self.wall = self.timebase.wall
        self.counts: Counter[str] = Counter()

    def steady(self, now_ticks: int) -> int:
        """The same moment, in the time that limits count in."""
        return now_ticks - self.engine.skew_ns if self.wall else now_ticks

    def log(self, event: str, **fields: object) -> None:
        if not self.engine.trial:
            log.info(event, lane=self.name, **fields)


def earliest(*times: int | None) -> int | None:
    first = None
    for time in times:
        if time is not None and (first is None or time < first):
            first = time
    return first


def finish(steps: Steps) -> None:
    for _ in steps:
        pass


def in_steps(answer: Answer | Fields) -> Answer:
    return answer if isinstance(answer, dict) else (yield from answer)
