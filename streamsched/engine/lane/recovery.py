"""A lane's own row in the journal, and the way back from rows to a running lane."""

from dataclasses import asdict
from operator import attrgetter

from streamsched.engine import rows
from streamsched.engine.changes import Changes
from streamsched.engine.job import Job, Stage
from streamsched.engine.lane.capacity import Controls
from streamsched.engine.lane.context import finish
from streamsched.engine.lane.control import fail_unaffordable
from streamsched.engine.lane.parts import Parts
from streamsched.engine.rows import LaneRow, StoredPayload
from streamsched.errors import StreamschedError
from streamsched.journal.tables import Tables
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.timebase import Timebase


class LaneConflict(StreamschedError):
    """The settings ask for something that would lose or misread stored work."""


def lane_row(parts: Parts) -> LaneRow:
    lane, controls, machines = parts.lane, parts.capacity.controls, parts.dispatcher.machines
    row: LaneRow = {
        "clock": lane.settings.clock,
        "slot_ticks": lane.timebase.slot_ticks,
        "now": parts.backlog.schedule.now,
        "arrivals": parts.jobs.arrivals,
        "foretold": parts.backlog.warned,
        "seqs": parts.writer.seqs.copy(),
        "counts": dict(lane.counts),
        "controls": asdict(controls) if controls.any_set else {},
    }
    if lane.wall:
        row["permit_until"], row["skipped_seqs"] = parts.permits.until, parts.writer.skipped_seqs
    elif machines.used:
        row["machines_used"], row["passed_over"] = machines.used, machines.passed_over
    if machines.next:
        row["next_machine"] = machines.next
    if parts.clock.rescaling:
        row["rescaling"] = True
    if parts.backlog.limited is not None:
        row["limits"] = _limits(parts)
    return row


def discard(name: str, tables: Tables, changes: Changes, why: str) -> None:
    """Delete a lane's tables, unless it holds more than the config file itself declared."""
    own = rows.tables_of(name)
    series = tables.get(own.recurring, {})
    declared = {key for key, row in series.items() if rows.is_configured(row)}
    jobs = sum(
        not rows.is_ended(row) and rows.series_of_job(row) not in declared
        for row in tables.get(own.jobs, {}).values()
    )
    if jobs or len(series) > len(declared):
        raise LaneConflict(
            f"lane {name} {why}, but still holds {jobs} pending and "
            f"{len(series) - len(declared)} recurring jobs; restore its settings until they have "
            "run or been cancelled"
        )
    for table in own:
        if keys := tables.pop(table, None):
            changes.tables[table] = dict.fromkeys(keys)


def restore(parts: Parts, row: LaneRow, tables: Tables, stored_ns: int) -> None:
    """Refill a new lane from the journal, taking its tables out of `tables`."""
    lane = parts.lane
    parts.jobs.arrivals = row["arrivals"]
    parts.writer.restore(row["seqs"], tables.pop(lane.tables.seqs, {}), row.get("skipped_seqs", 0))
    lane.counts.update(row["counts"])
    if (row["clock"] == "wall") != lane.wall:
        why = f"has a {lane.settings.clock} clock, not {row['clock']}"
        discard(lane.name, tables, lane.engine.changes, why)
        return
    parts.capacity.restore(Controls(**row["controls"]))
    lane.timebase = Timebase(lane.wall, row["slot_ticks"])
    jobs = _restore_tables(parts, tables)
    for job in jobs if row.get("rescaling", False) else ():
        job.renumber(job.window, lane.timebase, row["now"], None)
        parts.jobs.save(job)
    _restore_backlog(parts, row, jobs)
    if lane.wall and (slot_ns := parts.capacity.setting("slot_ns")) != row["slot_ticks"]:
        _rescale(parts, slot_ns, max(stored_ns, (parts.backlog.now - 1) * row["slot_ticks"]))
    _enforce_forwarding(parts)
    finish(fail_unaffordable(parts))


def declare_configured(parts: Parts) -> None:
    """Make the lane's recurring jobs follow the config file."""
    recurring, wanted = parts.recurring, parts.lane.settings.recurring
    for series in list(recurring.series.values()):
        if series.configured and all(request.id != series.id for request in wanted):
            finish(recurring.cancel(series, forget=True))
    for request in wanted:
        try:
            series = recurring.read(request)
            series.configured = True
            if (stored := recurring.series.get(series.id)) != series:
                finish(recurring.declare(series))
            elif stored and not stored.configured:
                stored.configured = True
                recurring.save(stored)
        except Refusal as refusal:
            where = f"lane {parts.lane.name}, recurring job {request.id!r}"
            raise LaneConflict(f"{where}: {refusal.detail}") from None


def _limits(parts: Parts) -> str:
    rates = parts.meter.rates
    names = [limit.name for limit in (*rates.jobs, *rates.cost, *rates.group)]
    return f"{parts.backlog.schedule.calendar.machines} {' '.join(names)}"


def _restore_tables(parts: Parts, tables: Tables) -> list[Job]:
    own, timebase = parts.lane.tables, parts.lane.timebase
    parts.meter.restore(tables.pop(own.sent, {}))
    parts.capacity.group_holds.until.update(tables.pop(own.holds, {}))
    parts.recent.restore(tables.pop(own.recent, {}))
    payloads: dict[str, str] = tables.pop(own.payloads, {})
    parts.jobs.payloads.restore(payloads)

    def text(payload: StoredPayload) -> str:
        return payload if isinstance(payload, str) else payloads[str(payload)]

    for row in tables.pop(own.recurring, {}).values():
        parts.recurring.hold(rows.read_series(row, text))
    jobs, ended, table = [], [], tables.pop(own.jobs, {})
    # Emptying the table as it is read keeps the peak of memory near one copy of the backlog.
    while table:
        job_id, row = table.popitem()
        if rows.is_ended(row):
            ended.append((job_id, rows.read_ended(row)))
        else:
            jobs.append(rows.read_job(job_id, row, timebase, text))
    jobs.sort(key=attrgetter("order"))
    for job in jobs:
        parts.jobs.add(job)
    parts.jobs.restore_ended(ended)
    return jobs


def _restore_backlog(parts: Parts, row: LaneRow, jobs: list[Job]) -> None:
    backlog, dispatcher = parts.backlog, parts.dispatcher
    away = [job for job in jobs if job.stage is not Stage.PENDING]
    if rates := parts.capacity.rates():
        doubts = [job for job in away if job.stage is not Stage.AWAITING_ACK]
        parts.meter.charge_doubts(doubts, parts.lane.steady(backlog.now_ticks))
    finish(parts.meter.set_rates(rates))  # `plan` would not count the restored rows
    finish(backlog.plan(row["now"]))
    machines_used = row.get("machines_used", 0)
    for job in sorted(away, key=lambda job: job.progress.answer_by):
        if job.stage is Stage.AWAITING_ACK:
            parts.workers.restore(job, backlog.now_ticks + bool(machines_used))
    dispatcher.machines.next, dispatcher.machines.passed_over = (
        row.get("next_machine", 0),
        row.get("passed_over"),
    )
    if machines_used:
        dispatcher.machines.used = machines_used
        finish(dispatcher.run(row["now"] + 1))
        finish(backlog.settle_silently())
    # Under limits, a fresh look may prove more than the last one did.
    unchanged = backlog.limited is not None and row.get("limits") == _limits(parts)
    cause = "limits" if unchanged else "configured"
    if machines_used and parts.lane.settings.max_unacked:
        cause = "max_unacked"  # it has cut short the slot that was under way
    backlog.warn_beyond(row["foretold"], cause, eased=not unchanged)
    if permitted := [job for job in away if job.stage is Stage.LEAVING]:
        _spend_permits(parts, permitted, max(row["foretold"], backlog.warned))
        backlog.lose(
            row.get("permit_until", 0), "paused" if parts.capacity.controls.paused else "lost_slots"
        )
    for job in away:
        if job.stage is Stage.UNCONFIRMED:
            dispatcher.doubt(job, row["now"])


def _spend_permits(parts: Parts, permitted: list[Job], warned: int) -> None:
    """Any of these may have gone. Since most did not, the attempt is not held against them."""
    parts.writer.skipped_seqs += len(permitted)
    for job in permitted:
        attempt, excused = job.progress.attempt + 1, job.progress.excused + 1
        job.progress = job.progress._replace(
            attempt=attempt, excused=excused, maybe_dispatched=True
        )
        if job.progress.superseded:
            job.stage = Stage.UNCONFIRMED
        else:
            job.stage = Stage.PENDING
            if parts.backlog.limited is not None:
                parts.backlog.limited.finish(job)  # or it would head its group, as a retry does
            parts.backlog.put_off(job)
            parts.backlog.schedule.place(job)
            parts.jobs.save(job)
    finish(parts.backlog.settle_silently())
    parts.backlog.warn_beyond(warned, "lost_slots")


def _rescale(parts: Parts, slot_ns: int, at_ns: int) -> None:
    lane = parts.lane
    for series in parts.recurring.running():
        if not (series.configured or series.suits(slot_ns)):
            raise LaneConflict(
                f"lane {lane.name}: slot is longer than the period or deadline of the "
                f"recurring job {series.id!r}; cancel that first"
            )
    lane.log("lane.rescaled", from_ns=lane.timebase.slot_ticks, to_ns=slot_ns)
    finish(parts.clock.rescale(slot_ns, at_ns))


def _enforce_forwarding(parts: Parts) -> None:
    """Hold what was accepted earlier to today's `forward_allow`."""
    for series in parts.recurring.running():
        try:
            if not series.configured and series.options.forward_to:
                parts.reader.require_forwardable(series.options)
        except Refusal as refusal:
            where = f"lane {parts.lane.name}, recurring job {series.id!r}"
            raise LaneConflict(f"{where}: {refusal.detail}; cancel it first") from None
    for job in [each for each in parts.jobs.live.values() if each.options.forward_to]:
        try:
            parts.reader.require_forwardable(job.options)
        except Refusal as refusal:
            parts.backlog.give_up(job, refusal)
