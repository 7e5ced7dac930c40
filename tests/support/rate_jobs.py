"""Jobs and limits for driving a rate scheduler directly."""

import re
from dataclasses import dataclass

from streamsched.core.gates import split_cost
from streamsched.core.limits import Limit
from streamsched.core.queue import Entry


@dataclass(frozen=True)
class UnevenPeriods:
    """Like months, these differ in length: they last `length` slots and one more, in turn."""

    length: int

    def number(self, at):
        pairs, rest = divmod(at, 2 * self.length + 1)
        return 2 * pairs + (rest >= self.length)

    def end(self, at):
        pairs, second = divmod(self.number(at) + 1, 2)
        return pairs * (2 * self.length + 1) + second * self.length


def limits(kind, *texts):
    """Each text is like "3/10", "3/calendar 10" or "input 3/10"."""
    return tuple(_limit(kind, text) for text in texts)


def _limit(kind, text):
    name, amount, calendar, window = re.fullmatch(r"(\w+ )?(\d+)/(calendar )?(\d+)", text).groups()
    return Limit(
        int(amount),
        int(window) + bool(calendar),
        f"{kind} {text}",
        cost_name=name and name.strip(),
        periods=calendar and UnevenPeriods(int(window)),
    )


class RateJob(Entry):
    __slots__ = ("aim", "cost", "group", "job", "named_costs", "place_in_group")

    def __init__(self, release, deadline, order, cost=1, group=None, priority=0, aim=None):
        super().__init__(release, deadline, priority, order)
        (self.cost, self.named_costs), self.group, self.aim = split_cost(cost), group, aim
        self.place_in_group = (release, order)
        self.job = None

    @classmethod
    def like(cls, job, deadline=None):
        deadline = job.deadline if deadline is None else deadline
        entry = cls(job.release, deadline, job.order, job.cost, job.group, job.priority)
        entry.job = job
        return entry
