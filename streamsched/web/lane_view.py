"""The dashboard's view of one lane.

Slot numbers are sent as text, because JavaScript's numbers are exact only up to 2**53.
"""

import time
from collections import Counter

from pydantic_core import to_json

from streamsched.core.calendar import Calendar
from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.engine.jobs.recent_alarms import LikeAlarms
from streamsched.engine.jobs.writer import RecentDispatch
from streamsched.engine.lanes.lane import LiveLane
from streamsched.engine.state.steps import Fields
from streamsched.node.condition import closed_by, condition
from streamsched.node.history import PERIOD_NS, PERIODS
from streamsched.protocol.timebase import LAST_SLOT, Timebase
from streamsched.protocol.times import DAY_NS, MILLISECOND_NS, SECOND_NS, format_duration
from streamsched.protocol.words import (
    brief,
    describe_alarm,
    describe_slot,
    describe_wait,
    describe_witness,
)
from streamsched.text import shorten
from streamsched.web.labels import cost_text, name_of, time_text
from streamsched.web.pace import Body, Pace
from streamsched.web.sample import Copy, Sample, next_closure

_PAST_ROWS = 6
_COMING_ROWS = 14
_FURTHER_MISSES = 3
_CLOSURES = 8
_LONGEST_NAME = 60
_CAPACITY_POINTS = 64
_BLACKOUT_NOTICE_NS = 7 * DAY_NS


async def lane_view(live_lane: LiveLane, history: list[list[int]], node: str, pace: Pace) -> Body:
    # On a pool this makes an estimate, as the status does. Two are too much for one piece.
    level, words = condition(live_lane.view(), time.time_ns())
    await pace.step()
    # The rest of the lane is read in one piece, so that the parts of the view agree.
    lane, now_ns = live_lane.view(), time.time_ns()
    timebase, now = lane.timebase, lane.slot_at(now_ns)
    status, sample = lane.status(node), Sample(lane, now)
    dispatches, alarms = list(lane.recent_dispatches), list(lane.recent_alarms)
    misses, kept = list(lane.recent_misses), dict(lane.jobs.kept_counts)
    endless = lane.paused_indefinitely
    await pace.rest()
    witness, wait, own = status["witness"], status["waiting_for"], lane.settings
    if wait and wait["reason"] == "slot":
        wait = None
    # A copy of the queue predicts the schedule only if nothing but slots holds jobs back.
    by_groups = own.ordered or own.group_max_unacked or own.groups or own.hears_availability
    by_slots = not (status["limits"] or by_groups or own.max_unacked or own.pool or own.prefer)
    view = {
        **status,
        "name": lane.name,
        "level": level,
        "words": words,
        "now": str(now),
        "slot": format_duration(timebase.slot_ticks) if timebase.wall else None,
        "machines": status["machines"] if status["machines"] < UNBOUNDED_MACHINES else None,
        "ordered": own.ordered,
        "max_unacked": own.max_unacked,
        "group_max_unacked": own.group_max_unacked,
        "prefer": own.prefer,
        "by_slots": by_slots,
        "waiting_for": wait and describe_wait(wait, time_text(timebase, now)),
        "slack": _text(status["slack"]),
        "witness": witness and _witness(witness, timebase, now),
        "notice": _notice(sample, timebase, status, endless=endless, by_slots=by_slots),
        "sampled": len(sample.jobs),
        "truncated": sample.truncated,
        "kept": kept,
        "history": {"period_s": PERIOD_NS // SECOND_NS, "most": PERIODS, "periods": history},
    }
    past = [
        _row(_about(each), each.release, each.deadline, "ran", each.slot, each.machine)
        for each in dispatches[-_PAST_ROWS:]
    ] + [
        _row(each, each["release_slot"], each["deadline_slot"], "missed", each["slot"])
        for each in misses
        if each["slot"] <= now
    ]
    past = sorted(past, key=lambda row: (int(row["slot"]), row["fate"] == "ran"))[-_PAST_ROWS:]
    view["past"], view["coming"] = (
        past,
        await _coming(sample, pace) if by_slots else _urgent(sample),
    )
    view["closed"] = await _closures(sample.calendar, int(past[0]["slot"]) if past else now, pace)
    view["demand"] = None if status["limits"] else await _demand(sample, witness, pace)
    view["alarms"] = []
    for like in alarms:
        await pace.step()
        view["alarms"].append(_alarm(like))
    await pace.step()
    return Body(to_json(view))


async def _coming(sample: Sample, pace: Pace) -> list[Fields]:
    """The next jobs, then the first few misses behind them."""
    rows: list[Fields] = []
    unplanned = dict.fromkeys(sample.jobs)
    for event in sample.play():
        await pace.step()
        if event is None:
            continue
        job, slot, machine = event
        del unplanned[job]
        if len(rows) < _COMING_ROWS + (_FURTHER_MISSES if machine is None else 0):
            fate = "doomed" if machine is None else "planned"
            rows.append(_row(_about(job), job.release, job.deadline, fate, slot, machine))
    rest = list(unplanned)[: max(0, _COMING_ROWS - len(rows))]
    return rows + [_row(_about(job), job.release, job.deadline, "unplanned") for job in rest]


def _urgent(sample: Sample) -> list[Fields]:
    jobs = sample.jobs[:_COMING_ROWS]
    return [_row(_about(job), job.release, job.deadline, "unplanned") for job in jobs]


async def _demand(sample: Sample, witness: Fields | None, pace: Pace) -> Fields:
    """Jobs due and capacity, both summed from now, or from the start of the overfull window."""
    await pace.step()
    calendar, start = sample.calendar, witness["start"] if witness else sample.now
    due = Counter(
        max(job.deadline, start) for job in sample.jobs if max(job.release, sample.now) >= start
    )
    if witness:
        span = (witness["end"] - start) * 3 // 2 + 2
    else:
        # One far deadline must not squeeze the near ones into a corner.
        ahead = sorted(deadline - start for deadline in due) or [0]
        span = max(min(ahead[-1], 3 * ahead[len(ahead) // 2]) * 9 // 8 + 1, 10)
    jobs, total = [], 0
    for deadline in sorted(due):
        if deadline <= start + span:
            total += due[deadline]
            jobs.append((deadline - start, total))
    await pace.step()
    offsets = {span * point // _CAPACITY_POINTS for point in range(_CAPACITY_POINTS + 1)}
    base = calendar.position(start)
    capacity = [(each, calendar.position(start + each) - base) for each in sorted(offsets)]
    return {"start": str(start), "span": span, "jobs": jobs, "capacity": capacity}


async def _closures(calendar: Calendar, since: int, pace: Pace) -> list[tuple[str, str]]:
    found: list[tuple[str, str]] = []
    while len(found) < _CLOSURES and (closure := next_closure(calendar, since, LAST_SLOT)):
        found.append((str(closure[0]), str(since := closure[1])))
        await pace.step()
    return found


def _notice(
    sample: Sample, timebase: Timebase, status: Fields, *, endless: bool, by_slots: bool
) -> str | None:
    if endless:
        plan = " The plan shows what would run if it resumed now." if by_slots else ""
        return f"Paused until it is told to resume.{plan}"
    now = sample.now
    until = now + timebase.up(_BLACKOUT_NOTICE_NS) if timebase.wall else LAST_SLOT
    if (closure := next_closure(sample.calendar, now, until)) is None:
        return None
    start, end = (
        describe_slot(slot, time_text(timebase, slot), time_text(timebase, now)) for slot in closure
    )
    if closure[0] > now:
        return f"The next blackout lasts from {start} until {end}."
    return f"{'Paused' if status['paused'] else closed_by(status['waiting_for'])} until {end}."


def _witness(witness: Fields, timebase: Timebase, now: int) -> Fields:
    return {
        "start": str(witness["start"]),
        "end": str(witness["end"]),
        "jobs": witness["jobs"],
        "capacity": witness["capacity"],
        "words": describe_witness(witness, now, time_text(timebase, now)),
    }


def _alarm(like: LikeAlarms) -> Fields:
    return {
        "type": like.last["type"],
        "words": describe_alarm(like.last),
        "id": like.last.get("id"),
        "ms": like.last_ns // MILLISECOND_NS,
        "times": like.times,
        "since_ms": like.first_ns // MILLISECOND_NS,
    }


def _about(job: Copy | RecentDispatch) -> Fields:
    """A job under the names that an alarm uses."""
    options = job.options
    cost = options.named_costs or options.cost
    return {"id": job.id, "topic": options.topic, "group": options.group, "cost": cost}


def _row(
    job: Fields,
    release: int,
    deadline: int,
    fate: str,
    slot: int | None = None,
    machine: int | None = None,
) -> Fields:
    name, group = name_of(job), job.get("group")
    return {
        "id": shorten(name, _LONGEST_NAME),
        "group": brief(group) if group and group != name else None,
        "cost": cost_text(job.get("cost", 1)),
        "release": str(release),
        "deadline": str(deadline),
        "fate": fate,
        "slot": _text(slot),
        "machine": machine,
    }


def _text(number: int | None) -> str | None:
    return None if number is None else str(number)
