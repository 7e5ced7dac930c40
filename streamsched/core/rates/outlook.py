"""Questions about a rate lane's near future, which change nothing."""

from itertools import islice, takewhile
from typing import Any

from streamsched.core.gates import NEVER
from streamsched.core.interface import Wait
from streamsched.core.queue import E
from streamsched.core.rates.groups import Group
from streamsched.core.rates.proofs import Demand, JobDemand
from streamsched.core.rates.queue import RateQueue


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

    rooms, lent = {}, {}
    for group in groups:
        rooms[group] = room = _room(queue, group, until, most)
        # Only a few jobs of each group can be in the result, so the rest are not looked at.
        depth = 1 if queue.one_at_a_time else min(max(0, room), 4 * most // len(groups) + 1)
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

    found = _fitting(queue, sorted(jobs, key=turn), rooms, until, most)
    if queue.preference:
        return _fitting(queue, queue.preference.upcoming(most), {}, until, most) + found
    return found


def _fitting(
    queue: RateQueue[E], jobs: list[E], rooms: dict[Group, int], until: int, most: int
) -> list[E]:
    """The first of these jobs for which the limits have room. This uses up the groups' `rooms`."""
    budgets = {demand: demand.room(queue.now, until) for demand in Demand.of_costs(queue)}
    found: list[E] = []
    for entry in jobs:
        group = queue.group_of(entry)
        if group and group not in rooms:
            rooms[group] = _room(queue, group, until, most)
        if (group and rooms[group] <= 0) or queue.is_ruled_out(entry):
            continue
        for demand in budgets:
            budgets[demand] -= demand.amount(entry)
        if len(found) == most or (budgets and min(budgets.values()) < 0):
            break
        found.append(entry)
        if group:
            rooms[group] -= 1
    return found


def _room(queue: RateQueue[Any], group: Group, until: int, most: int) -> int:
    if queue.rules.shut_by(group):
        return 0
    room = min(most, group.rule.max_unacked - len(group.unanswered))
    return min(room, group.windows.room(queue.now, until - 1))


def waiting_for(queue: RateQueue[Any], entry: Any = None) -> Wait | None:
    """Whatever holds a job back the longest. By default it is the most urgent one."""
    now, first = queue.now, queue.first_deadline()
    entry = entry or (first[2] if first else next(iter(queue.late.jobs), None))
    if entry is None:
        return None
    waits: list[tuple[int, str]] = []
    gates = list(queue.windows)
    if group := queue.group_of(entry):
        if reason := queue.rules.shut_by(group):
            return Wait(reason, None)
        if queue.ordered and (head := queue.head(group)) is not entry:
            waits.append((head.release, "order"))
            entry = head
        gates += group.windows
        waits.append((group.held_until, "held"))
    waits += [(entry.release, "release"), (queue.saving_until, "prefer")]
    # On a tie, a limit on the number of jobs is named before a limit on their cost.
    gates.sort(key=lambda gate: gate.limit.measure != "jobs")
    waits += [(gate.free_at(entry, now), gate.name) for gate in gates]
    until, reason = max(waits, key=lambda wait: wait[0])
    if (opens := queue.calendar.next_open(now)) > max(until, now):
        return Wait("blackout", opens)
    return None if until <= now else Wait(reason, until if until < NEVER else None)
