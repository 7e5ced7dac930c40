"""Compares a running engine with one recovered from its journal. Only this looks inside."""

import json
from dataclasses import asdict

from streamsched.engine.ticket import Stage, Ticket
from tests.simulation.record import Violation

_TICKET_FIELDS = (*Ticket.__slots__, "release", "deadline", "priority", "order", "late")


def is_quiet(engine):
    """All is read and committed, and no dispatch is in doubt, which recovery would take back."""
    return not (engine.has_changes or engine.has_news or engine.inbox_bytes) and not any(
        ticket.stage is Stage.UNCONFIRMED
        for desk in engine.desks.values()
        for ticket in desk.lane.jobs.live.values()
    )


def require_alike(live, recovered):
    for name, desk in live.desks.items():
        # Idle slots of a wall lane are not worth a commit, and letting them pass changes nothing.
        twin = recovered.desks.get(name)
        if twin and desk.lane.timebase.wall and twin.lane.scheduler.lose(desk.lane.now).misses:
            raise Violation(f"recovery: {name} lost slots that its journal does not know of")
    expected, found = _state(live), _state(recovered)
    for key in sorted(expected.keys() | found.keys()):
        if expected.get(key) != found.get(key):
            raise Violation(f"recovery: {key} is {found.get(key)}, but was {expected.get(key)}")


def _state(engine):
    state = {
        f"outbox {key}": (each.topic, each.body.decode())
        for key, each in engine.outbox.stored.items()
    }
    for name, desk in engine.desks.items():
        lane, jobs = desk.lane, desk.lane.jobs
        calendar = lane.scheduler.calendar
        parts = {
            "now": lane.now,
            "slot": lane.timebase.slot_ticks,
            "machines": calendar.machines,
            "open": [calendar.next_open(lane.now + ahead) for ahead in range(0, 60, 3)],
            "controls": asdict(lane.controls),
            "arrivals": lane.arrivals,
            "seqs": +lane.voice.seqs,
            "counts": +lane.counts,
            "misses": lane.scheduler.unavoidable_misses,
            "queue": sorted(ticket.id for ticket in lane.scheduler.queue),
            "awaiting": sorted(lane.awaiting),
            "keys": {key: ticket.id for key, ticket in jobs.by_key.items()},
            "bytes": jobs.stored_bytes,
        }
        parts |= {f"series {key}": asdict(each) for key, each in desk.recurring.series.items()}
        for job in jobs.ids():
            ticket = jobs.live.get(job)
            parts[f"job {job}"] = (
                {each: getattr(ticket, each) for each in _TICKET_FIELDS}
                if ticket
                else jobs.ended(job)
            )
        state |= {f"{name} {key}": value for key, value in parts.items()}
    return json.loads(json.dumps(state))  # so that a tuple equals a list
