"""A lane's jobs by id, live and ended. Every change here is also a change to the journal."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from streamsched.engine.context import Context
from streamsched.engine.ticket import Ended, Ticket
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import MILLISECOND_NS

_LIVE_ROW_BYTES = 80
_ENDED_ROW_BYTES = 32


class Register:
    def __init__(self, lane: str, context: Context) -> None:
        self.table = f"jobs/{lane}"
        self.live: dict[str, Ticket] = {}
        self.by_key: dict[str, Ticket] = {}
        self._ended: OrderedDict[str, Ended] = OrderedDict()
        self._context = context
        self._live_bytes = 0
        self._ended_bytes = 0

    @property
    def stored_bytes(self) -> int:
        """Roughly what a fresh copy of the table would take."""
        rows = len(self.live) * _LIVE_ROW_BYTES + len(self._ended) * _ENDED_ROW_BYTES
        return self._live_bytes + self._ended_bytes + rows

    def ended(self, job_id: str) -> Ended | None:
        ended = self._ended.get(job_id)
        return ended if ended and ended.at_ms >= self._forgotten_before_ms() else None

    def require_room(self, ticket: Ticket, instead_of: Ticket | None = None) -> None:
        limits = self._context.limits
        if instead_of is None and len(self.live) >= limits.max_pending:
            raise Refusal("queue_full", f"the lane is full; max_pending is {limits.max_pending}")
        growth = _size(ticket) - (_size(instead_of) if instead_of else 0)
        if growth > 0 and self._live_bytes + growth > limits.max_pending_bytes:
            raise Refusal(
                "queue_full", f"the lane is full; max_pending_bytes is {limits.max_pending_bytes}"
            )

    def add(self, ticket: Ticket) -> None:
        if previous := self.live.get(ticket.id):
            self._live_bytes -= _size(previous)
        elif self._ended.pop(ticket.id, None):
            self._ended_bytes -= len(ticket.id)
        self.restore(ticket)
        self.save(ticket)

    def restore(self, ticket: Ticket) -> None:
        self.live[ticket.id] = ticket
        self._live_bytes += _size(ticket)
        if "key" in ticket.extras and "superseded" not in ticket.extras:
            self.by_key[ticket.extras["key"]] = ticket

    def restore_ended(self, rows: list[tuple[str, Ended]]) -> None:
        self._ended.update(sorted(rows, key=lambda row: row[1].at_ms))
        self._ended_bytes = sum(map(len, self._ended))
        self.forget()

    def save(self, ticket: Ticket) -> None:
        self._context.changes[self.table][ticket.id] = ticket.row()

    def end(self, ticket: Ticket, state: str, slot: int) -> None:
        del self.live[ticket.id]
        self._live_bytes -= _size(ticket)
        if "key" in ticket.extras and self.by_key.get(ticket.extras["key"]) is ticket:
            del self.by_key[ticket.extras["key"]]
        at_ms = self._context.now_ns // MILLISECOND_NS
        ended = Ended(state, at_ms, slot, ticket.attempt, ticket.extras.get("replaced"))
        self._remember(ticket.id, ended)
        self._ended_bytes += len(ticket.id)
        if len(self._ended) > self._context.limits.max_remembered_ids:
            self._forget_oldest()

    def revise(self, job_id: str, was: str, state: str) -> bool:
        """Correct how a job ended. False if it is known to have ended some other way."""
        if (ended := self.ended(job_id)) and ended.state == was:
            self._remember(job_id, ended._replace(state=state))
        return ended is None or ended.state == was

    def forget(self, at_most: int | None = None) -> None:
        """Drop ids past their time. The journal loses them at its next clean-up."""
        before_ms, keep = self._forgotten_before_ms(), self._context.limits.max_remembered_ids
        for _ in range(min(len(self._ended), at_most or len(self._ended))):
            if len(self._ended) <= keep and next(iter(self._ended.values())).at_ms >= before_ms:
                return
            self._forget_oldest()

    def ids(self) -> Iterator[str]:
        """The ids known now, in any order, however the tables change meanwhile."""
        # Making or dropping a million references at once costs slots, so do only the first.
        ids = [*dict.keys(self._ended), *self.live]
        while ids:
            yield ids.pop()

    def row(self, job_id: str) -> Any:
        if ticket := self.live.get(job_id):
            return ticket.row()
        return (ended := self.ended(job_id)) and tuple(ended)

    def _remember(self, job_id: str, ended: Ended) -> None:
        self._ended[job_id] = ended
        # A plain tuple is several times quicker to encode than a named one.
        self._context.changes[self.table][job_id] = tuple(ended)

    def _forget_oldest(self) -> None:
        self._ended_bytes -= len(self._ended.popitem(last=False)[0])

    def _forgotten_before_ms(self) -> int:
        return (self._context.now_ns - self._context.limits.remember_ids_ns) // MILLISECOND_NS


def _size(ticket: Ticket) -> int:
    payload = ticket.payload
    size = len(ticket.id) + (len(payload) if payload.isascii() else len(payload.encode()))
    if extras := ticket.extras:
        size += len(extras.get("key", "")) + len(extras.get("forward_to", ""))
    return size
