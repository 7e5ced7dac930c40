"""Bounds the quota that a crash can waste.

After a crash, every job that was permitted counts as sent, though most never left. That does no
harm under a limit whose window is short. Under one that lasts, at most a tenth may be in doubt.
"""

from collections import Counter

from streamsched.core.gates import NEVER, Load, cost_in
from streamsched.core.limits import Limit, Rates
from streamsched.protocol.times import SECOND_NS

_LASTING_NS = 10 * SECOND_NS


def lasting_limits(rates: Rates) -> list[Limit]:
    return [limit for limit in rates.limits if limit.window >= _LASTING_NS]


class DoubtBudget:
    def __init__(self, limits: list[Limit], waiting_groups: int) -> None:
        def tenth(scope: str, measure: str, cost_name: str | None = None) -> int:
            kind = scope, measure, cost_name
            amounts = (n.amount for n in limits if (n.scope, n.measure, n.cost_name) == kind)
            return min(amounts, default=NEVER) // 10

        self.is_unused = True
        self._jobs = tenth("lane", "jobs")
        names = {limit.cost_name for limit in limits if limit.measure == "cost"}
        self._costs = {name: tenth("lane", "cost", name) for name in names}
        # A tenth of the groups may lose more than a tenth of their own limit.
        self._jobs_a_group, self._groups = tenth("group", "jobs"), waiting_groups // 10
        self._in_doubt: Counter[str] = Counter()

    def allows(self, job: Load) -> bool:
        fits = self._jobs >= 1 and all(left >= cost_in(job, n) for n, left in self._costs.items())
        return fits and (self._groups >= 1 or not self._exposes_group(job))

    def spend(self, job: Load) -> None:
        self.is_unused = False
        self._jobs -= 1
        for name in self._costs:
            self._costs[name] -= cost_in(job, name)
        self._groups -= self._exposes_group(job)
        if job.group is not None:
            self._in_doubt[job.group] += 1

    def _exposes_group(self, job: Load) -> bool:
        return job.group is not None and self._in_doubt[job.group] >= self._jobs_a_group
