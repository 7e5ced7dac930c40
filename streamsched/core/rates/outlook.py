"""Questions about a rate lane's near future, which change nothing."""

from itertools import islice, takewhile
from typing import Any

from streamsched.core.gates import NEVER
from streamsched.core.interface import Wait
from streamsched.core.limits import Limit
from streamsched.core.queue import E
from streamsched.core.rates.capacity import Capacity
from streamsched.core.rates.groups import Group
from streamsched.core.rates.proofs import Demand, JobDemand
from streamsched.core.rates.queue import RateQueue

_GROUPS_SAMPLED = 8


def upcoming(queue: RateQueue[E], until: int, most: int) -> list[E]:
    now = queue.now
    most = min(most, JobDemand(queue).room(now, until))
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
        room = capacity.between(list(group.windows), now, until) if group.windows else most
        rooms[group] = room = 0 if group.unanswered else min(room, most)
        # Only a few jobs of each group can be in the result, so the rest are not looked at.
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

    budget = Demand.of_cost(queue).room(now, until) if queue.rates.cost else NEVER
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
    used = [(each.limit, each.used(now)) for each in queue.windows]
    # The fullest groups are likely to be held the longest, or to have sent last, or to be next.
    names = [row[1] for rows in (queue.held, queue.idle) for row in rows[-_GROUPS_SAMPLED:]]
    names += [row[2].group for row in queue.ready[:_GROUPS_SAMPLED]]
    names += islice(reversed(queue.groups), _GROUPS_SAMPLED)
    groups = [queue.groups[name] for name in names if name in queue.groups]
    for index, limit in enumerate(queue.rates.group):
        used.append((limit, max((each.windows[index].used(now) for each in groups), default=0)))
    return used


def waiting_for(queue: RateQueue[Any], entry: Any = None) -> Wait | None:
    """Whatever holds a job back the longest. By default it is the most urgent one."""
    now, first = queue.now, queue.first_deadline()
    entry = entry or (first[2] if first else next(iter(queue.late), None))
    if entry is None:
        return None
    waits: list[tuple[int, str]] = []
    gates = list(queue.windows)
    if group := queue.group_of(entry):
        if group.unanswered:
            return Wait("order", None)
        if queue.ordered and (head := queue.head(group)) is not entry:
            waits.append((head.release, "order"))
            entry = head
        gates += group.windows
        waits.append((group.held_until, "held"))
    waits.append((entry.release, "release"))
    # On a tie, a limit on the number of jobs is named before a limit on their cost.
    gates.sort(key=lambda gate: gate.limit.measure != "jobs")
    waits += [(gate.free_at(entry, now), gate.name) for gate in gates]
    until, reason = max(waits, key=lambda wait: wait[0])
    if (opens := queue.calendar.next_open(now)) > max(until, now):
        return Wait("blackout", opens)
    return None if until <= now else Wait(reason, until if until < NEVER else None)
