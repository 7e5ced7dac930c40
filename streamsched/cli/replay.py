"""`streamsched replay`"""

import argparse
import asyncio
import math
import sys
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from fractions import Fraction
from operator import attrgetter

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from streamsched.broker import event_loop
from streamsched.cli.file_options import add_file_arguments, note_unused, open_table, timing_for
from streamsched.cli.options import add_connection_arguments, client_for, positive
from streamsched.cli.output import EXIT_REFUSED, describe_result, note, print_json
from streamsched.client import Client, JobFields
from streamsched.core.model import Job
from streamsched.errors import StreamschedError
from streamsched.files import JobFile
from streamsched.files.reader import jobs_in
from streamsched.files.table import Table
from streamsched.files.windows import has_slot_numbers, has_unix_seconds
from streamsched.protocol.messages import Status
from streamsched.protocol.times import DAY_NS, SECOND_NS, format_instant, to_ns

_BATCH = 2000
_SHOWN_REJECTIONS = 5
# On a wall lane a job is sent this long before its release, so that it arrives before its first
# slot.
_LEAD_NS = SECOND_NS
_LONGEST_NS = 36_500 * DAY_NS
_POLL_S = 0.25
_NOT_SENT = ("key", "forward_to", "encoding", "retain", "qos", "reply_to")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    parser.add_argument(
        "--speed", type=positive, metavar="N", help="on a wall lane, play N times as fast"
    )
    add_connection_arguments(parser)
    parser.epilog = "Exits 1 if a job is rejected, and 2 on any other failure."


def run(arguments: argparse.Namespace) -> int:
    summary = event_loop.run(_replay(arguments, open_table(arguments)))
    if arguments.json:
        print_json(summary)
    else:
        _print_summary(summary)
    return EXIT_REFUSED if summary["rejected"] else 0


@dataclass(frozen=True, slots=True)
class Playback:
    """Maps a file's slots to a wall lane's slots, in exact fractions so that no error builds up."""

    first: int  # the file's slot that falls on the lane's `origin`
    origin: int
    ratio: Fraction  # how many of the lane's slots make one of the file's
    slot_ns: int

    def release_ns(self, job: Job) -> int:
        return (self.origin + math.ceil((job.release - self.first) * self.ratio)) * self.slot_ns

    def deadline_ns(self, job: Job) -> int:
        # A deadline before the first release is moved to the origin, where it has still passed.
        slots = math.floor(max(0, job.deadline - self.first) * self.ratio)
        return (self.origin + slots) * self.slot_ns


async def _replay(arguments: argparse.Namespace, table: Table) -> dict[str, int]:
    note_unused(table, _NOT_SENT, "to send whole jobs, use `streamsched submit`")
    async with client_for(arguments) as client:
        lane = await client.status()
        # This runs on a thread, so that a long file does not cost the connection.
        file = await asyncio.to_thread(_read, arguments, table, lane)
        jobs, before = sorted(file.jobs, key=attrgetter("release")), await client.status()
        if before.clock != "wall" and arguments.speed is not None:
            raise StreamschedError(f"--speed is for wall lanes; this is a {before.clock} lane")
        playback = _plan(file, jobs, before, arguments.speed or 1)
        batches = _in_real_time(jobs, playback, before) if playback else _at_once(jobs, before)
        results = await _send(client, batches, len(jobs))
        if playback:
            after = await _wait_out(client, max(map(playback.deadline_ns, jobs)))
        else:
            if before.clock == "stream" and jobs:
                end = await client.advance(max(max(job.deadline, job.release) for job in jobs))
                if end.status == "rejected":
                    raise StreamschedError(f"cannot advance to the end: {describe_result(end)}")
            after = await client.status()
    return {
        "jobs": len(jobs),
        **{status: results[status] for status in ("accepted", "duplicate", "rejected")},
        **{
            name: getattr(after.counts, name) - getattr(before.counts, name)
            for name in ("dispatched", "missed", "shed")
        },
        "pending": after.pending,
    }


def _read(arguments: argparse.Namespace, table: Table, lane: Status) -> JobFile:
    """Without --slot, a file of date-times or spans takes the slot of a wall lane."""
    slot_ns = arguments.slot
    if slot_ns is None and has_unix_seconds(table):
        note("The times are read as slot numbers. If they are Unix seconds, give --slot.")
    elif slot_ns is None and not has_slot_numbers(table):
        slot_ns = lane.slot_ns
    timing = replace(timing_for(arguments, slot_ns), stream=lane.clock == "stream")
    return jobs_in(table, timing, ())


def _plan(file: JobFile, jobs: list[Job], status: Status, speed: float) -> Playback | None:
    if not (jobs and status.slot_ns):
        return None
    file_slot_ns = file.timeline.slot_ns if file.timeline else status.slot_ns
    ratio = Fraction(file_slot_ns, status.slot_ns) / Fraction(str(speed))
    last = max(max(job.release, job.deadline) for job in jobs)
    if (last - jobs[0].release) * ratio * status.slot_ns > _LONGEST_NS:
        raise StreamschedError("at this speed the file would take more than 100 years to play")
    origin = -(-(_lane_time_ns(status) + _LEAD_NS) // status.slot_ns)
    return Playback(jobs[0].release, origin, ratio, status.slot_ns)


async def _at_once(jobs: list[Job], status: Status) -> AsyncIterator[list[JobFields]]:
    if jobs and jobs[0].release < status.now:
        note(f"The lane is at slot {status.now} already, so earlier releases count as that slot.")
    for start in range(0, len(jobs), _BATCH):
        yield [_fields(job, job.release, job.deadline) for job in jobs[start : start + _BATCH]]


async def _in_real_time(
    jobs: list[Job], playback: Playback, status: Status
) -> AsyncIterator[list[JobFields]]:
    # Sending is timed by the service's clock, in case this machine's clock differs.
    offset_ns, sent = _lane_time_ns(status) - time.monotonic_ns() + _LEAD_NS, 0
    while sent < len(jobs):
        wait_ns = playback.release_ns(jobs[sent]) - offset_ns - time.monotonic_ns()
        await asyncio.sleep(wait_ns / SECOND_NS)
        horizon_ns, most = time.monotonic_ns() + offset_ns, min(sent + _BATCH, len(jobs))
        due = bisect_right(jobs, horizon_ns, sent + 1, most, key=playback.release_ns)
        yield [
            _fields(
                job, *map(format_instant, (playback.release_ns(job), playback.deadline_ns(job)))
            )
            for job in jobs[sent:due]
        ]
        sent = due


async def _send(
    client: Client, batches: AsyncIterator[list[JobFields]], total: int
) -> Counter[str]:
    counts: Counter[str] = Counter()
    columns = "sending", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("", total=total)
        async for batch in batches:
            for result in await client.submit_many(batch):
                counts[result.status] += 1
                if result.status == "rejected" and counts["rejected"] <= _SHOWN_REJECTIONS:
                    note(describe_result(result))
            bar.advance(task, len(batch))
    return counts


async def _wait_out(client: Client, end_ns: int) -> Status:
    """Wait until the lane is empty or the last deadline has passed, and return its status."""
    with Console(stderr=True).status("waiting for the last jobs"):
        while True:
            status = await client.status()
            idle = not (status.pending or status.awaiting_ack)
            if idle or _lane_time_ns(status) > end_ns + _LEAD_NS:
                return status
            await asyncio.sleep(_POLL_S)


def _lane_time_ns(status: Status) -> int:
    return to_ns(status.time) if status.time else time.time_ns()


def _fields(job: Job, release: int | str, deadline: int | str) -> JobFields:
    fields = JobFields(id=job.id, release=release, deadline=deadline)
    if job.priority:
        fields["priority"] = job.priority
    if job.payload is not None:
        fields["payload"] = job.payload
    if job.group is not None:
        fields["group"] = job.group
    if job.cost != 1:
        fields["cost"] = job.cost
    return fields


def _print_summary(summary: dict[str, int]) -> None:
    def figures(always: tuple[str, ...], if_any: tuple[str, ...]) -> str:
        names = (*always, *filter(summary.get, if_any))
        return ", ".join(f"{summary[name]:,} {name}" for name in names)

    print(f"Sent {summary['jobs']:,}: {figures(('accepted',), ('duplicate', 'rejected'))}.")
    print(f"On the lane: {figures(('dispatched', 'missed'), ('shed', 'pending'))}.")
    if summary["duplicate"]:
        print("A duplicate has an id that the lane remembers, so it did not run again.")
