"""Simulated time: a true clock, a wall clock that may step, and the events that are due."""

from heapq import heappop, heappush
from itertools import count

from tests.simulation.record import SECOND

# 2031-01-15 12:00:00 UTC
START_WALL = 1_926_244_800 * SECOND


class Timeline:
    def __init__(self):
        self.now = 0
        self.offset = START_WALL
        self._events = []
        self._order = count()

    @property
    def wall(self):
        return self.now + self.offset

    @property
    def next_event(self):
        return self._events[0][0] if self._events else None

    def at(self, when, action, *arguments):
        heappush(self._events, (when, next(self._order), action, arguments))

    def after(self, delay, action, *arguments):
        self.at(self.now + delay, action, *arguments)

    def run_due(self):
        while self._events and self._events[0][0] <= self.now:
            _, _, action, arguments = heappop(self._events)
            action(*arguments)
