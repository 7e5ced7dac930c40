"""A lane's own row in the journal, and the way back from rows to a running lane."""

from dataclasses import asdict
from typing import Any

from streamsched import log
from streamsched.engine import clock
from streamsched.engine.context import Context
from streamsched.engine.desk import Desk
from streamsched.engine.lane import Controls, LiveLane
from streamsched.engine.reading import require_forwardable
from streamsched.engine.recurring import Series
from streamsched.engine.ticket import Ended, Stage, Ticket
from streamsched.errors import StreamschedError
from streamsched.journal.tables import Tables
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.timebase import Timebase
from streamsched.settings.lanes import EngineSettings


class LaneConflict(StreamschedError):
    """The settings ask for something that would lose or misread stored work."""


def lane_row(lane: LiveLane) -> dict[str, Any]:
    controls = lane.controls
    return {
        "clock": lane.settings.clock,
        "slot_ticks": lane.timebase.slot_ticks,
        "now": lane.now,
        "arrivals": lane.arrivals,
        "foretold": lane.scheduler.unavoidable_misses,
        "seqs": dict(lane.voice.seqs),
        "counts": dict(lane.counts),
        "controls": asdict(controls) if controls != _UNTOUCHED else {},
    }


_UNTOUCHED = Controls()


def require_empty(name: str, tables: Tables, change: str) -> None:
    """Refuse a change unless the lane holds nothing but what the config file itself declared."""
    series = tables.get(f"recurring/{name}", {})
    declared = {key for key, row in series.items() if row["configured"]}
    jobs = sum(
        not _is_ended(row) and row[3].get("recurring") not in declared
        for row in tables.get(f"jobs/{name}", {}).values()
    )
    if jobs or len(series) > len(declared):
        raise LaneConflict(
            f"lane {name} {change}, but still holds {jobs} pending and "
            f"{len(series) - len(declared)} recurring jobs; restore its settings until they have "
            "run or been cancelled"
        )


def restore(desk: Desk, row: dict[str, Any], tables: Tables, stored_ns: int) -> None:
    """Refill a new lane from the journal, taking its tables out of `tables`."""
    lane, settings = desk.lane, desk.lane.settings
    lane.arrivals = row["arrivals"]
    lane.voice.seqs.update(row["seqs"])
    lane.counts.update(row["counts"])
    if (row["clock"] == "wall") != lane.timebase.wall:
        require_empty(lane.name, tables, f"has a {settings.clock} clock, not {row['clock']}")
        _clear(desk, tables)
        return
    lane.controls = controls = Controls(**row["controls"])
    for name, (_, configured) in list(controls.overrides.items()):
        if getattr(settings, name) != configured:
            del controls.overrides[name]
    lane.voice.timebase = Timebase(lane.timebase.wall, row["slot_ticks"])
    for key, fields in tables.pop(desk.recurring.table, {}).items():
        desk.recurring.series[key] = Series(**fields)
        desk.recurring.next_refill = 0
    tickets = _restore_jobs(lane, tables.pop(lane.jobs.table, {}))
    lane.plan(row["now"], [ticket for ticket in tickets if ticket.stage is Stage.PENDING])
    lane.warn_beyond(row["foretold"], "configured")
    if lane.timebase.wall and (slot_ns := lane.setting("slot_ns")) != row["slot_ticks"]:
        for series in desk.recurring.running():
            if not (series.configured or series.suits(slot_ns)):
                raise LaneConflict(
                    f"lane {lane.name}: slot is longer than the period or deadline of the "
                    f"recurring job {series.id!r}; cancel that first"
                )
        log.info("lane.rescaled", lane=lane.name, from_ns=row["slot_ticks"], to_ns=slot_ns)
        clock.rescale(lane, desk.recurring, slot_ns, stored_ns)
    _settle_dispatched(lane, [ticket for ticket in tickets if ticket.stage is not Stage.PENDING])
    _enforce_forwarding(desk)


def declare_configured(desk: Desk) -> None:
    """Make the lane's recurring jobs follow the config file."""
    recurring, wanted = desk.recurring, desk.lane.settings.recurring
    for series in list(recurring.series.values()):
        if series.configured and all(request.id != series.id for request in wanted):
            recurring.cancel(series, forget=True)
    for request in wanted:
        try:
            series = recurring.read(request)
            series.configured = True
            if (stored := recurring.series.get(series.id)) != series:
                recurring.declare(series)
            elif stored and not stored.configured:
                stored.configured = True
                recurring.save(stored)
        except Refusal as refusal:
            where = f"lane {desk.lane.name}, recurring job {request.id!r}"
            raise LaneConflict(f"{where}: {refusal.detail}") from None
    while not desk.lane.timebase.wall and recurring.refill_one():
        pass


def try_templates(settings: EngineSettings, now_ns: int) -> None:
    """Open each template once, so that a mistake in it shows now and not at some first message."""
    for pattern, template in settings.templates.items():
        declare_configured(Desk(LiveLane(pattern, template, Context.create(settings, now_ns)), str))


def _is_ended(row: list[Any]) -> bool:
    return isinstance(row[0], str)


def _clear(desk: Desk, tables: Tables) -> None:
    for table in (desk.lane.jobs.table, desk.recurring.table):
        desk.lane.context.changes[table] = dict.fromkeys(tables.pop(table, {}))


def _restore_jobs(lane: LiveLane, rows: dict[str, Any]) -> list[Ticket]:
    tickets, ended, timebase = [], [], lane.timebase
    # Emptying the table as it is read keeps the peak of memory near one copy of the backlog.
    while rows:
        job_id, row = rows.popitem()
        if _is_ended(row):
            ended.append((job_id, Ended(*row)))
        else:
            tickets.append(Ticket.from_row(job_id, row, timebase))
    tickets.reverse()
    for ticket in tickets:
        lane.jobs.restore(ticket)
    lane.jobs.restore_ended(ended)
    return tickets


def _enforce_forwarding(desk: Desk) -> None:
    """Hold what was accepted earlier to today's `forward_allow`."""
    lane = desk.lane
    for series in desk.recurring.running():
        try:
            if not series.configured and "forward_to" in series.extras:
                require_forwardable(lane, series.extras["forward_to"])
        except Refusal as refusal:
            where = f"lane {lane.name}, recurring job {series.id!r}"
            raise LaneConflict(f"{where}: {refusal.detail}; cancel it first") from None
    for ticket in [each for each in lane.jobs.live.values() if "forward_to" in each.extras]:
        try:
            require_forwardable(lane, ticket.extras["forward_to"])
        except Refusal as refusal:
            if ticket.stage is Stage.PENDING:
                lane.scheduler.remove(ticket)
                lane.fail(ticket, refusal)
            else:
                lane.supersede(ticket)


def _settle_dispatched(lane: LiveLane, tickets: list[Ticket]) -> None:
    for ticket in sorted(tickets, key=lambda ticket: ticket.extras.get("answer_by", 0)):
        if ticket.stage is Stage.UNCONFIRMED:
            lane.recall(ticket, sent=True)
        elif lane.settings.ack_timeout is None:
            lane.jobs.end(ticket, "dispatched", lane.now)
        elif ticket.extras["answer_by"] > lane.now_ticks + lane.timebase.span(
            lane.settings.ack_timeout
        ):
            lane.await_answer(ticket)
        else:
            lane.awaiting[ticket.id] = ticket
