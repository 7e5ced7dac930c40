"""Results and events: words in a terminal, JSON Lines anywhere else."""

import argparse
import json
import sys
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from typing import Any

from rich.console import Console
from rich.text import Text

from streamsched.broker import event_loop
from streamsched.cli.options import client_for
from streamsched.client import Client
from streamsched.protocol.messages import ListedJob, Result
from streamsched.protocol.words import describe_alarm, describe_witness
from streamsched.text import printable, shorten

EXIT_REFUSED = 1

_STYLES = {"dispatch": "green", "overload": "bold yellow", "shed": "magenta"}
_SHOWN_LENGTH = 60


def wants_json(arguments: argparse.Namespace) -> bool:
    return bool(arguments.json) or not sys.stdout.isatty()


def print_json(value: object) -> None:
    print(json.dumps(value), flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def ask(
    arguments: argparse.Namespace, request: Callable[[Client], Awaitable[Result | list[Result]]]
) -> int:
    """Make a request, print its results, and return the exit code."""

    async def main() -> Result | list[Result]:
        async with client_for(arguments) as client:
            return await request(client)

    answer = event_loop.run(main())
    results = answer if isinstance(answer, list) else [answer]
    print_results(arguments, results)
    refused = any(
        each.status == "rejected" or each.fits is False or each.refused for each in results
    )
    return EXIT_REFUSED if refused else 0


def print_results(arguments: argparse.Namespace, results: list[Result]) -> None:
    as_json = wants_json(arguments)
    for result in results:
        if as_json:
            print_json(result.model_dump(mode="json", exclude_none=True))
        else:
            print(describe_result(result))


def describe_result(result: Result) -> str:
    verdict = {None: result.status, True: "fits", False: "does not fit"}[result.fits]
    facts = []
    if result.state and (result.status != "rejected" or not result.reason):
        facts.append(result.state.replace("_", " "))
    if result.reason:
        facts.append(result.reason if result.witness else f"{result.detail} ({result.reason})")
    if result.retried is not None:
        facts.append(f"{result.retried:,} retried")
    if result.refused:
        facts.append(f"{result.refused:,} refused and still kept")
    if result.detail and not result.reason:
        facts.append(result.detail)
    if result.cancelled is not None:
        facts.append(f"{result.cancelled:,} cancelled")
    if result.maybe_stale:
        facts.append("maybe stale")
    if result.slot is not None:
        facts.append(f"slot {result.slot}")
    if result.release_slot is not None:
        release = _moment(result.release, result.release_slot)
        facts.append(
            f"release {release}, deadline {_moment(result.deadline, result.deadline_slot)}"
        )
    if result.attempt:
        facts.append(f"attempt {result.attempt}")
    if result.result is not None:
        facts.append(f"result {json.dumps(result.result, ensure_ascii=False)}")
    if result.result_dropped:
        facts.append("its outcome is no longer remembered")
    if result.replaced:
        facts.append(f"replaces {result.replaced}")
    if witness := result.witness:
        today = datetime.now().astimezone().isoformat()
        facts.append(describe_witness(witness.model_dump(mode="json"), witness.start, today))
    if result.earliest_deadline_slot is not None:
        earliest = _moment(result.earliest_deadline, result.earliest_deadline_slot)
        facts.append(f"the earliest deadline that fits is {earliest}")
    if result.now is not None and not result.detail:
        facts.append(f"the lane is at slot {result.now}")
    head = " ".join(filter(None, [verdict, result.id]))
    return printable(f"{head}: {'; '.join(facts)}" if facts else head)


def describe_job(job: ListedJob) -> str:
    release = _moment(job.release, job.release_slot)
    facts = [job.state.replace("_", " ")]
    if job.ended:
        facts[0] += f" at {_moment(job.ended, None)}"
    else:
        facts.append(f"release {release}, deadline {_moment(job.deadline, job.deadline_slot)}")
    shown = ("attempt", "priority", "key", "group", "cost", "forward_to", "worker")
    fields = _without_repeats(job.model_dump(exclude_defaults=True))
    facts += [_fact(name, fields[name]) for name in shown if fields.get(name)]
    if job.maybe_stale:
        facts.append("maybe stale")
    if job.detail:
        facts.append(f"{job.detail} ({job.reason})" if job.reason else f"last error: {job.detail}")
    if job.topic:
        facts.append(f"id {job.id}")  # `retry` and `cancel` need it.
    return printable(f"{job.topic or job.id}: {'; '.join(facts)}")


class EventPrinter:
    """Prints dispatches and alarms, whatever shape they come in."""

    def __init__(self, *, as_json: bool, with_lane: bool = False) -> None:
        self._console = None if as_json else Console(highlight=False, soft_wrap=True)
        self._with_lane = with_lane

    def show(self, event: Mapping[str, Any]) -> None:
        if self._console is None:
            print_json(event)
            return
        kind = _short(event.get("type"))
        self._console.print(
            Text.assemble(
                (f"{_when(event):<12}  ", "dim"),
                f"{_short(event.get('lane'))}  " if self._with_lane else "",
                (f"{kind:<8}  ", _STYLES.get(kind, "bold red")),
                _describe_dispatch(event) if kind == "dispatch" else describe_alarm(event),
            )
        )


def _describe_dispatch(event: Mapping[str, Any]) -> str:
    event = _without_repeats(event)
    facts = [_short(event.get("topic") or event.get("id"))]
    if event.get("worker"):
        facts.append(f"worker {_short(event['worker'])}")
    elif event.get("machine"):
        facts.append(f"machine {_short(event['machine'])}")
    if event.get("attempt", 1) != 1:
        facts.append(f"attempt {_short(event['attempt'])}")
    if event.get("late"):
        facts.append("late")
    if event.get("maybe_stale"):
        facts.append("maybe stale")
    facts += [_short(_fact(name, event[name])) for name in ("group", "cost") if name in event]
    if event.get("forward_to"):
        facts.append(f"to {_short(event['forward_to'])}")
    if event.get("payload") is not None:
        facts.append(_short(json.dumps(event["payload"], ensure_ascii=False)))
    return "  ".join(facts)


def _without_repeats(job: Mapping[str, Any]) -> dict[str, Any]:
    """A plain message's key and group are usually its topic, which is shown as its name."""
    repeats = [name for name in ("key", "group") if job.get(name) == job.get("topic")]
    return {name: value for name, value in job.items() if name not in repeats}


def _fact(name: str, value: object) -> str:
    if isinstance(value, dict):
        value = ",".join(f"{key}={amount}" for key, amount in value.items())
    return f"{name.replace('_', ' ')} {value}"


def _when(event: Mapping[str, Any]) -> str:
    try:
        return _clock(datetime.fromisoformat(event["time"]))
    except (KeyError, OSError, OverflowError, TypeError, ValueError):
        return f"slot {_short(event.get('slot'))}"


def _moment(time: datetime | None, slot: int | None) -> str:
    if time is None:
        return f"slot {slot}"
    day = time.astimezone().date()
    return _clock(time) if day == datetime.now().date() else f"{day} {_clock(time)}"


def _clock(time: datetime) -> str:
    return time.astimezone().time().isoformat("milliseconds")


def _short(value: object) -> str:
    return shorten(str(value), _SHOWN_LENGTH)
