"""The jobs that have missed their deadlines and are still to be sent."""

from collections.abc import Iterable
from typing import Generic

from streamsched.core.gates import cost_in
from streamsched.core.queue import E


class LateJobs(Generic[E]):
    def __init__(self, cost_names: Iterable[str | None]) -> None:
        self.jobs: dict[E, None] = {}
        # For each cost that is limited: their sum, and a bound on that of any one of them.
        self.cost = dict.fromkeys(cost_names, 0)
        self.costliest = self.cost.copy()

    def add(self, entry: E) -> None:
        self.jobs[entry] = None
        for name, costliest in self.costliest.items():
            self.costliest[name] = max(cost := cost_in(entry, name), costliest)
            self.cost[name] += cost

    def remove(self, entry: E) -> None:
        del self.jobs[entry]
        for name, costliest in self.costliest.items():
            self.cost[name] -= cost_in(entry, name)
            self.costliest[name] = min(costliest, self.cost[name])
