"""The open lanes, and what each needs next: a tick, more work, a hand-over or a status."""

from bisect import insort
from collections import OrderedDict

from streamsched.engine.context import Context
from streamsched.engine.lane import Lane
from streamsched.engine.status_queue import StatusQueue
from streamsched.engine.timers import Timers
from streamsched.protocol.times import MILLISECOND_NS

_SOON_NS = 25 * MILLISECOND_NS
_SHORT_SLOT_NS = 50 * MILLISECOND_NS


class Lanes:
    def __init__(self, context: Context) -> None:
        self.open: dict[str, Lane] = {}
        self.timers = Timers()
        self.statuses = StatusQueue()
        # Wall lanes with work in hand. They take turns in the time between slots.
        self.working: OrderedDict[str, Lane] = OrderedDict()
        self._context = context
        # Lanes with jobs to hand over, by slot length: the shortest first, and equal ones in turn.
        self._leaving: dict[int, OrderedDict[Lane, None]] = {}
        self._slot_lengths: list[int] = []  # its keys, in order
        self._held_up: dict[str, Lane] = {}
        self._unarmed: dict[Lane, None] = {}

    def touch(self, lane: Lane) -> None:
        """Note that a lane has changed."""
        self._outdate(lane)
        if not lane.wall or lane in self._unarmed:
            return
        if self.timers.rings_by(lane.name, self._context.now_ns + _SOON_NS):
            self._unarmed[lane] = None
        else:
            self._arm(lane)

    def arm_touched(self) -> None:
        """For lanes that had a tick coming soon anyway, once for all their changes."""
        for lane in self._unarmed:
            self._arm(lane)
        self._unarmed.clear()

    def work(self, lane: Lane) -> None:
        if (lane.tasks or self._context.dispatching) and lane.work():
            self._outdate(lane)
        self._arm(lane)

    @property
    def can_hand_over(self) -> bool:
        return bool(self._leaving)

    @property
    def short_slot_is_leaving(self) -> bool:
        return bool(self._leaving) and self._slot_lengths[0] < _SHORT_SLOT_NS

    @property
    def any_held_up(self) -> bool:
        return bool(self._held_up)

    def hand_over(self, now_ns: int, steady_ns: int, wanted: int) -> None:
        """Have the lanes put about that many messages of dispatches in the outbox, if they can."""
        while self._leaving and wanted > 0:
            queue = self._leaving[slot_ns := self._slot_lengths[0]]
            share = wanted // len(queue) or 1
            lane, _ = queue.popitem(last=False)
            handed = lane.hand_over(now_ns, steady_ns, share)
            if lane.leaving:
                if handed:
                    queue[lane] = None
                else:
                    self._held_up[lane.name] = lane
                    self._set_timer(lane)
            if not queue:
                del self._leaving[slot_ns], self._slot_lengths[0]
            if handed:
                self._outdate(lane)
                wanted -= handed

    def retry_hand_over(self, name: str | None = None) -> None:
        """After a confirmation for one lane, or after a commit."""
        for each in list(self._held_up) if name is None else (name,):
            if lane := self._held_up.pop(each, None):
                self._queue_leaving(lane)

    def _outdate(self, lane: Lane) -> None:
        """Its row and its status must be written again."""
        self._context.changes.lanes[lane.name] = None
        self.statuses.changed(lane.name)

    def _arm(self, lane: Lane) -> None:
        self._set_timer(lane)
        if lane.leaving:
            self._queue_leaving(lane)

    def _set_timer(self, lane: Lane) -> None:
        context = self._context
        if lane.tasks:
            self.working[lane.name] = lane
        elif (due_ns := lane.next_tick_ns()) is None:
            pass
        elif due_ns <= context.now_ns and context.dispatching:
            self.working[lane.name] = lane
        else:
            self.timers.arm(lane.name, due_ns, lane.slot_ns)
            if lane.owes_renewal and context.dispatching:
                self.working[lane.name] = lane

    def _queue_leaving(self, lane: Lane) -> None:
        if (queue := self._leaving.get(slot_ns := lane.slot_ns)) is None:
            queue = self._leaving[slot_ns] = OrderedDict()
            insort(self._slot_lengths, slot_ns)
        queue[lane] = None
