"""Jobs and limits for driving a rate scheduler directly."""

from streamsched.core.limits import Limit
from streamsched.core.queue import Entry


def limits(kind, *texts):
    return tuple(Limit(*map(int, text.split("/")), f"{kind} {text}") for text in texts)


class RateJob(Entry):
    __slots__ = ("aim", "cost", "group", "job", "place_in_group")

    def __init__(self, release, deadline, order, cost=1, group=None, priority=0, aim=None):
        super().__init__(release, deadline, priority, order)
        self.cost, self.group, self.aim = cost, group, aim
        self.place_in_group = (release, order)
        self.job = None

    @classmethod
    def like(cls, job, deadline=None):
        deadline = job.deadline if deadline is None else deadline
        entry = cls(job.release, deadline, job.order, job.cost, job.group, job.priority)
        entry.job = job
        return entry
