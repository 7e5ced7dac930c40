"""A lane's own row in the journal, and the way back from rows to a running lane."""

from operator import attrgetter

from streamsched.engine.jobs.planning import rates_in_force
from streamsched.engine.parts import Parts
from streamsched.engine.requests.configuring import fail_unaffordable
from streamsched.engine.state import rows
from streamsched.engine.state.changes import Changes
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.rows import LaneConflict, LaneRow, StoredPayload
from streamsched.engine.state.steps import finish
from streamsched.journal.tables import Tables
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.timebase import Timebase


def lane_row(parts: Parts) -> LaneRow:
    lane = parts.lane
    controls = parts.gates.state()
    if lane.overrides:
        controls["overrides"] = lane.overrides.copy()
    row: LaneRow = {
        "clock": lane.settings.clock,
        "slot_ticks": lane.timebase.slot_ticks,
        "now": parts.backlog.schedule.now,
        "arrivals": parts.jobs.arrivals,
        "foretold": parts.backlog.warned,
        "seqs": parts.writer.seqs.copy(),
        "counts": dict(lane.counts),
        "controls": controls,
    }
    parts.driver.save(row)
    if limits := parts.backlog.proved_under():
        row["limits"] = limits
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
        for key in tables.pop(table, ()):
            changes.put(table, key, None)


def restore(parts: Parts, row: LaneRow, tables: Tables, stored_ns: int) -> None:
    """Refill a new lane from the journal, taking its tables out of `tables`."""
    lane, meter = parts.lane, parts.gates.meter
    parts.jobs.arrivals = row["arrivals"]
    parts.writer.restore(row["seqs"], tables.pop(lane.tables.seqs, {}), row.get("skipped_seqs", 0))
    lane.counts.update(row["counts"])
    if (row["clock"] == "wall") != lane.timebase.wall:
        why = f"has a {lane.settings.clock} clock, not {row['clock']}"
        discard(lane.name, tables, lane.changes, why)
        return
    lane.overrides = row["controls"].get("overrides", {})
    lane.settings = lane.settings_under(lane.configured)
    lane.timebase = Timebase(lane.timebase.wall, row["slot_ticks"])
    jobs = _restore_jobs(parts, tables)
    for job in jobs if row.get("rescaling", False) else ():
        job.renumber(job.window, lane.timebase, row["now"], None)
        parts.jobs.save(job)
    away = [job for job in jobs if job.stage is not Stage.PENDING]
    parts.backlog.offline.restore(tables.pop(lane.tables.offline, {}))
    parts.gates.restore(row["controls"], tables, away)
    rates = rates_in_force(lane)
    meter.remember_for(rates)
    meter.count_doubts(away, lane.clock.now(row["now"]))
    finish(meter.set_rates(rates))
    finish(parts.backlog.plan(row["now"]))
    parts.driver.restore(row, away, stored_ns)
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


def _restore_jobs(parts: Parts, tables: Tables) -> list[LiveJob]:
    """Fill the job table, and give the live jobs in order of arrival."""
    own, timebase = parts.lane.tables, parts.lane.timebase
    parts.recent.restore(tables.pop(own.recent, {}))
    payloads: dict[str, str] = tables.pop(own.payloads, {})
    parts.jobs.payloads.restore(payloads)

    def text(payload: StoredPayload) -> str:
        return payload if isinstance(payload, str) else payloads[str(payload)]

    for row in tables.pop(own.recurring, {}).values():
        parts.recurring.add(rows.read_series(row, text))
    jobs, ended, table = [], [], tables.pop(own.jobs, {})
    # The table is emptied as it is read, so that the backlog is never in memory twice.
    while table:
        job_id, row = table.popitem()
        if rows.is_ended(row):
            ended.append((job_id, rows.read_ended(row)))
        else:
            jobs.append(rows.read_job(job_id, row, timebase, text))
    jobs.sort(key=attrgetter("order"))
    for job in jobs:
        parts.jobs.add(job)
    parts.jobs.restore_ended(ended, tables.pop(own.outcomes, {}))
    parts.endings.kept.restore(tables.pop(own.kept, {}))
    return jobs


def _enforce_forwarding(parts: Parts) -> None:
    """Apply the present `forward_allow` to the jobs that were accepted earlier."""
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
            parts.lifecycle.give_up(job, refusal)
