"""`streamsched status`"""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamsched.broker import event_loop
from streamsched.cli.options import add_connection_arguments, client_for
from streamsched.cli.output import note, print_json
from streamsched.client import Overview
from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.errors import StreamschedError
from streamsched.protocol.messages import IntakeStatus, PoolStatus, Status
from streamsched.protocol.parsing import did_you_mean
from streamsched.protocol.times import format_duration
from streamsched.protocol.words import describe_slot, describe_wait, describe_witness
from streamsched.text import printable, quote

EXIT_OFFLINE = 1

_LATELY = timedelta(minutes=5)
_WORDS = ("lane", "node", "state", "clock")
_NUMBERS = ("machines", "pending", "dispatched", "missed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_connection_arguments(parser, lane=None)
    parser.epilog = (
        "Exits 1 if the service, or the node of a lane that is shown, is offline, "
        "or if the broker left lanes out."
    )


def run(arguments: argparse.Namespace) -> int:
    overview = event_loop.run(_fetch(arguments))
    online = {name for name, node in overview.nodes.items() if node.online}
    lanes = [
        lane for name, lane in sorted(overview.lanes.items()) if arguments.lane in (None, name)
    ]
    if not overview.retained:
        raise StreamschedError(
            "this broker keeps no retained messages, which `status` reads; "
            "turn them on, or use the dashboard"
        )
    missing = 0 if arguments.lane is not None and lanes else overview.missing
    if online and arguments.lane is not None and not lanes and not missing:
        hint = printable(did_you_mean(arguments.lane, overview.lanes))
        raise StreamschedError(f"there is no lane {quote(arguments.lane)}{hint}")
    if arguments.json:
        nodes = [node.model_dump(mode="json") for _, node in sorted(overview.nodes.items())]
        statuses = [lane.model_dump(mode="json") for lane in lanes]
        print_json({"online": bool(online), "nodes": nodes, "lanes": statuses, "missing": missing})
    else:
        _print_table(overview, lanes, online)
    if not overview.nodes:
        note("No service is known on this broker. Start one with `streamsched serve`.")
        note("On RabbitMQ, a service is found only by a name: give --config or --lane.")
    elif not online:
        note("The service is offline. These are the last figures that it gave.")
    elif missing:
        note(
            f"The broker sent no status for {missing:,} of the service's lanes. Ask for one with "
            "--lane, or let `streamsched doctor` look for the cause."
        )
    return (
        0 if online and not missing and all(lane.node in online for lane in lanes) else EXIT_OFFLINE
    )


async def _fetch(arguments: argparse.Namespace) -> Overview:
    async with client_for(arguments) as client:
        return await client.overview()


def _print_table(overview: Overview, lanes: list[Status], online: set[str]) -> None:
    for name, node in sorted(overview.nodes.items()):
        state = "online" if node.online else "offline"
        print(printable(f"node {name}: {state}, version {node.version}"))
    if not lanes:
        return
    table = Table(box=None, pad_edge=False, padding=(0, 1))
    for heading in (*_WORDS, *_NUMBERS):
        table.add_column(heading, justify="left" if heading in _WORDS else "right")
    for lane in lanes:
        clock = format_duration(lane.slot_ns) if lane.slot_ns else f"at {lane.now}"
        numbers = lane.pending, lane.counts.dispatched, lane.counts.missed
        table.add_row(
            Text(printable(lane.lane)),
            Text(printable(lane.node)),
            _state(lane, online),
            f"{lane.clock} {clock}",
            "any" if lane.machines >= UNBOUNDED_MACHINES else f"{lane.machines:,}",
            *(f"{number:,}" for number in numbers),
        )
    print()
    # Wide enough that no name or figure is ever cut short.
    Console(width=1000, highlight=False).print(table)
    for lane in lanes:
        for remark in _remarks(lane):
            print(printable(f"{lane.lane}: {remark}"))


def _remarks(lane: Status) -> Iterator[str]:
    fields = lane.model_dump(mode="json")
    for each in lane.limits:
        yield f"{each.limit}: {each.used:,} of {each.amount:,} used"
    if lane.limits and lane.count_from == "answer":
        yield "the limits count each job from its answer"
    if lane.prefer:
        yield f"prefers {', then '.join(lane.prefer)} while no deadline is at risk"
    if lane.pool:
        yield from _pool_remarks(lane.pool)
    if _lacks_workers(lane):
        jobs = "1 job waits" if lane.pending == 1 else f"{lane.pending:,} jobs wait"
        yield f"{jobs}, and no worker is taking jobs; start one with `streamsched worker`"
    elif lane.waiting_for and lane.waiting_for.reason != "slot":
        yield describe_wait(fields["waiting_for"], fields["time"])
    if lane.witness:
        why = describe_witness(fields["witness"], lane.now, fields["time"])
        yield f"{lane.unavoidable_misses:,} will miss: {why}"
    if lane.intake:
        yield from _intake_remarks(lane.intake, lane.now)
    if lane.kept:
        yield f"{lane.kept:,} kept after a failure, miss or shed; see `streamsched list --state`"


def _pool_remarks(pool: PoolStatus) -> Iterator[str]:
    workers = "1 worker" if pool.workers == 1 else f"{pool.workers:,} workers"
    yield f"pool of {workers}: capacity {pool.capacity:,}, {pool.busy:,} in use"
    if estimate := pool.estimate:
        words = (
            f"estimate: a job takes {estimate.seconds_a_job:g} s, {estimate.misses:,} will miss at "
            f"this capacity, and the deadlines need a capacity of {estimate.capacity_needed:,}"
        )
        if estimate.limited_by:
            words += f"; more workers would not prevent the misses due to {estimate.limited_by}"
        yield words


def _intake_remarks(intake: IntakeStatus, now: int) -> Iterator[str]:
    counts = {name: getattr(intake, name) for name in ("refused", "stale", "missed", "failed")}
    if lost := [f"{number:,} {name}" for name, number in counts.items() if number]:
        yield f"plain messages that did not get through: {', '.join(lost)}"
    if last := intake.last:
        today = datetime.now().astimezone().isoformat()
        when = f", at {describe_slot(now, last.time.isoformat(), today)}" if last.time else ""
        yield f"the latest was on {last.topic}{when} ({last.problem}): {last.detail}"
    if intake.offline:
        yield (
            "1 device is offline"
            if intake.offline == 1
            else f"{intake.offline:,} devices are offline"
        )


def _lost_a_message_lately(lane: Status) -> bool:
    last = lane.intake and lane.intake.last
    return bool(last and last.time and datetime.now(UTC) - last.time < _LATELY)


def _lacks_workers(lane: Status) -> bool:
    return lane.waiting_for is not None and lane.waiting_for.reason == "no_worker"


def _state(lane: Status, online: set[str]) -> Text:
    if lane.node not in online:
        return Text("offline", "bold red")
    if lane.paused:
        return Text("paused", "yellow")
    if _lacks_workers(lane):
        return Text("no worker", "bold red")
    if lane.waiting_for and lane.waiting_for.reason == "held" and not lane.unavoidable_misses:
        return Text("held", "yellow")
    if lane.unavoidable_misses:
        return Text("overloaded", "bold red")
    return Text("dropping", "bold red") if _lost_a_message_lately(lane) else Text("ok", "green")
