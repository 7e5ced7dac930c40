"""Protects the important jobs of a `shed` lane from misses that foresight cannot prove.

Shedding needs a proof, and with groups or costs some misses have none. They would fall on whatever
job is most urgent, whatever its priority.
"""

from itertools import islice
from typing import Generic, cast

from streamsched.core.gates import NEVER
from streamsched.core.interface import Conflict
from streamsched.core.model import RateWitness
from streamsched.core.queue import E, Entry
from streamsched.core.rates.capacity import Capacity
from streamsched.core.rates.queue import RateQueue

_OFFERS_LOOKED_AT = 64
_LOOKED_AT_IN_A_GROUP = 16
_LONGEST_LINE = 512
# In a smaller backlog, shedding a job is no sign that others will miss.
_LARGE_BACKLOG = 32


class Favouring(Generic[E]):
    def __init__(self, queue: RateQueue[E]) -> None:
        self._queue = queue
        self._lowest, self._highest = NEVER, -NEVER  # of all the priorities that have been seen
        self._overloaded_until = -NEVER

    def added(self, entry: E) -> None:
        self._lowest = min(self._lowest, entry.priority)
        self._highest = max(self._highest, entry.priority)

    def lost(self, entry: E) -> None:
        """A job has been shed or has missed. The lane counts as overloaded for its backlog."""
        due = self._queue.due
        if due.size > _LARGE_BACKLOG or (
            due.size and entry.deadline <= self._queue.now and entry.priority > self._lowest
        ):
            self._overloaded_until = due.last()[0]

    def instead_of(self, first: E) -> E | None:
        """While the lane is overloaded, a more important job to send than the most urgent."""
        queue = self._queue
        if queue.now >= self._overloaded_until or self._lowest == self._highest:
            return None
        chosen, highest = first, first.priority
        for _, _, offer in islice(queue.ready, _OFFERS_LOOKED_AT):
            group = queue.group_of(offer)
            rivals = [row[-1] for row in group.line[:_LOOKED_AT_IN_A_GROUP]] if group else [offer]
            best = max(rivals, key=lambda job: (not job.late, job.priority))
            # In an ordered group, the jobs ahead of the important one have to go first.
            job = offer if queue.ordered else best
            more_important = best.priority > highest and not best.late
            if more_important and queue.lane_free(job, queue.now) == queue.now:
                chosen, highest = cast(E, job), best.priority
        return None if chosen is first else chosen

    def in_the_way(self, entry: E) -> Conflict[E] | None:
        """Less important jobs that must go, or an arrival cannot reach the front of its group."""
        queue, group = self._queue, self._queue.group_of(entry)
        if not (queue.ordered and group and group.windows and entry.priority > self._lowest):
            return None
        if group.size > _LONGEST_LINE or group.line[-1][1] is not entry:
            return None
        windows = list(group.windows)
        capacity = Capacity(queue.calendar, group.rule.limits)
        room = capacity.between(windows, queue.now, entry.deadline)
        # They all borrow the arrival's deadline, unless their own is earlier.
        ahead = [job for _, job in group.line]
        weaker = sorted((job for job in ahead if job.priority < entry.priority), key=weakness)
        if not 0 < (excess := len(ahead) - room) <= len(weaker):
            return None
        limit = " and ".join([*(window.name for window in windows), "order"])
        witness = RateWitness(queue.now, entry.deadline, len(ahead), room, limit, None, group.name)
        return Conflict(witness, shed=tuple(weaker[:excess]))


def weakness(entry: Entry) -> tuple[int, int, int, Entry]:
    """The job for which this is least is shed first."""
    return entry.priority, -entry.cost, -entry.order, entry
