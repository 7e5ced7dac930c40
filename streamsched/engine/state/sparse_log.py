"""Warnings that a sender can cause at any rate, and that must not flood the log."""

from dataclasses import dataclass

from streamsched import log
from streamsched.protocol.times import SECOND_NS

_LINES_A_MINUTE = 10
_MINUTE_NS = 60 * SECOND_NS


@dataclass(slots=True)
class _Minute:
    ends_ns: int
    events: int = 0


class SparseLog:
    """Writes the first few lines of each event in a minute, and says how many it left out."""

    def __init__(self) -> None:
        self._minutes: dict[str, _Minute] = {}

    def warning(self, steady_ns: int, event: str, **fields: object) -> None:
        minute = self._minutes.get(event)
        if minute is None or steady_ns >= minute.ends_ns:
            if minute and minute.events > _LINES_A_MINUTE:
                fields["left_out_before"] = minute.events - _LINES_A_MINUTE
            minute = self._minutes[event] = _Minute(steady_ns + _MINUTE_NS)
        minute.events += 1
        if minute.events <= _LINES_A_MINUTE:
            log.warning(event, **fields)
        elif minute.events == _LINES_A_MINUTE + 1:
            log.warning(event, lane=fields.get("lane"), detail="more follow; muted for a minute")
