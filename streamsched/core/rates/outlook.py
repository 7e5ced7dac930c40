"""Questions about a rate lane's near future, which change nothing."""

from itertools import islice, takewhile
from typing import Any

from streamsched.core.limits import NEVER, Limit, Window
from streamsched.core.queue import E
from streamsched.core.rates.capacity import Capacity
from streamsched.core.rates.groups import Group
from streamsched.core.rates.proofs import Gauge, JobGauge
from streamsched.core.rates.queue import RateQueue

_GROUPS_SAMPLED = 8


def upcoming(queue: RateQueue[E], until: int, most: int) -> list[E]:
    now = queue.now
    most = min(most, JobGauge(queue).room(now, until))
    if most <= 0:
        return []
    jobs: dict[E, None] = {}
    groups: dict[Group, None] = {}
    soon = takewhile(lambda row: row[0] < until, queue.waiting)
    for rows in (queue.aimed, queue.ready, soon):
        for _, _, entry in islice(rows, most):
            group = queue.group_of(entry)
            if group is None or (not queue.ordered and group.free_at < until):
                jobs[entry] = None
            if group:
                groups[group] = None
    for _, name in islice(takewhile(lambda row: row[0] < until, queue.held), most):
        groups[queue.groups[name]] = None

    capacity, rooms, lent = Capacity(queue.calendar, queue.rates.group), {}, {}
    for group in groups:
        room = capacity.between(group.windows, now, until) if group.windows else most
        rooms[group] = room = 0 if group.unanswered else min(room, most)
        # Past its share of the answer, a group's further jobs are not worth looking at.
        depth = 1 if queue.one_at_a_time else min(room, 4 * most // len(groups) + 1)
        line = [row[-1] for row in group.line[:depth]]
        if queue.ordered and group.retried:
            line = [group.retried, *line][:depth]
        for entry in takewhile(lambda each: each.release < until, line):
            jobs[entry] = None
            if queue.ordered and group.due.size:
                lent[entry] = group.due.first()[0]

    def turn(entry: E) -> tuple[bool, int]:
        deadline = lent.get(entry, entry.deadline)
        return entry.late, deadline if entry.aim is None else min(entry.aim, deadline)

    budget = Gauge.of_cost(queue).room(now, until) if queue.cost_windows else NEVER
    found: list[E] = []
    for entry in sorted(jobs, key=turn):
        group = queue.group_of(entry)
        if (group and rooms[group] <= 0) or queue.is_ruled_out(entry):
            continue
        if (budget := budget - entry.cost) < 0 or len(found) == most:
            break
        found.append(entry)
        if group:
            rooms[group] -= 1
    return found


def usage(queue: RateQueue[Any]) -> list[tuple[Limit, int]]:
    now = queue.now
    used = [(each.limit, each.used(now)) for each in (*queue.job_windows, *queue.cost_windows)]
    # Those that are held the longest, or sent last, or are about to send.
    names = [row[1] for rows in (queue.held, queue.idle) for row in rows[-_GROUPS_SAMPLED:]]
    names += [row[2].group for row in queue.ready[:_GROUPS_SAMPLED]]
    names += islice(reversed(queue.groups), _GROUPS_SAMPLED)
    groups = [queue.groups[name] for name in names if name in queue.groups]
    for index, limit in enumerate(queue.rates.group):
        used.append((limit, max((each.windows[index].used(now) for each in groups), default=0)))
    return used


def waiting_for(queue: RateQueue[Any]) -> tuple[str, int | None] | None:
    now, first = queue.now, queue.first_deadline()
    entry = first[2] if first else next(iter(queue.late), None)
    if entry is None:
        return None
    holds: list[tuple[int, str]] = []
    charges: list[tuple[Window, int]] = [(window, 1) for window in queue.job_windows]
    if group := queue.group_of(entry):
        if group.unanswered:
            return "order", None
        if queue.ordered and (head := queue.head(group)) is not entry:
            holds.append((head.release, "order"))
            entry = head
        charges += [(window, 1) for window in group.windows]
    charges += [(window, entry.cost) for window in queue.cost_windows]
    holds.append((entry.release, "release"))
    holds += [(window.next_free(now, amount), window.limit.name) for window, amount in charges]
    until, reason = max(holds, key=lambda hold: hold[0])
    if (opens := queue.calendar.next_open(now)) > max(until, now):
        return "blackout", opens
    return None if until <= now else (reason, until if until < NEVER else None)
