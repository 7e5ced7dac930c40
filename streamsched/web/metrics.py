"""The Prometheus exposition, written a few samples at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamsched.engine.lanes.view import LaneView
from streamsched.engine.state.steps import Fields
from streamsched.node.runner import Runner
from streamsched.node.state import NodeState
from streamsched.web.pace import Body, Pace

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_SAMPLES_A_STEP = 8
_RESULTS = ("accepted", "duplicate", "rejected")
_INTAKE_PROBLEMS = ("refused", "stale", "missed", "failed")
_OUTCOMES = ("dispatched", "late", "missed", "shed", "cancelled", "replaced", "done", "failed")

Samples = Iterable[tuple[tuple[str, ...], float]]


class _Family(NamedTuple):
    name: str
    help: str
    labels: tuple[str, ...]
    samples: Samples


class _Looks(NamedTuple):
    """The figures that several families read, each with its lane. They take work to find."""

    limits: list[tuple[str, Fields]]
    pools: list[tuple[str, Fields]]
    estimates: list[tuple[str, Fields]]
    intakes: list[tuple[str, Fields]]


class _Ready(Collector):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> Iterable[Metric]:
        return [self._metric]


async def exposition(state: NodeState, pace: Pace) -> Body:
    body = Body()
    for histogram in (state.timings.lateness_seconds, state.timings.commit_seconds):
        await pace.rest()
        for metric in histogram.collect():
            metric.samples = [each for each in metric.samples if not each.name.endswith("_created")]
            body.add(generate_latest(_Ready(metric)))
    await pace.rest()
    for family in _families(state, await _look(state, pace)):
        kind = CounterMetricFamily if family.name.endswith("_total") else GaugeMetricFamily
        samples, first = iter(family.samples), True
        while (some := list(islice(samples, _SAMPLES_A_STEP))) or first:
            part = kind(f"streamsched_{family.name}", family.help, labels=family.labels)
            for labels, value in some:
                part.add_metric(labels, value)
            text = generate_latest(_Ready(part))
            # The HELP and TYPE lines may stand only once.
            body.add(text if first else text.split(b"\n", 2)[2])
            first = False
            await pace.step()
    return body


async def _look(state: NodeState, pace: Pace) -> _Looks:
    looks = _Looks([], [], [], [])
    for name, lane in state.lanes().items():
        view = lane.view()
        looks.limits.extend((name, each) for each in view.limits)
        if pool := view.pool():
            looks.pools.append((name, pool))
            if pool["estimate"]:
                looks.estimates.append((name, pool["estimate"]))
        if intake := view.intake:
            looks.intakes.append((name, intake))
        await pace.step()
    return looks


def _families(state: NodeState, looks: _Looks) -> Iterator[_Family]:
    lanes, runners = state.lanes(), list(state.runners.values())

    def of_node(name: str, text: str, value: float) -> _Family:
        return _Family(name, text, (), [((), value)])

    def of_runners(name: str, text: str, read: Callable[[Runner], int]) -> _Family:
        return of_node(name, text, sum(map(read, runners)))

    def of_lanes(name: str, text: str, read: Callable[[LaneView], int]) -> _Family:
        samples = (((name,), read(lane.view())) for name, lane in lanes.items())
        return _Family(name, text, ("lane",), samples)

    def of_counts(name: str, text: str, label: str, keys: tuple[str, ...]) -> _Family:
        samples = (
            ((name, key), lane.view().counts[key]) for name, lane in lanes.items() for key in keys
        )
        return _Family(name, text, ("lane", label), samples)

    def of_limits(name: str, text: str, field: str) -> _Family:
        samples = (((lane, each["limit"]), each[field]) for lane, each in looks.limits)
        return _Family(name, text, ("lane", "limit"), samples)

    def of_pools(name: str, text: str, read: Callable[[Fields], int]) -> _Family:
        samples = (((lane,), read(pool)) for lane, pool in looks.pools)
        return _Family(f"pool_{name}", text, ("lane",), samples)

    def of_estimates(name: str, text: str, read: Callable[[Fields], int]) -> _Family:
        samples = (((lane,), read(estimate)) for lane, estimate in looks.estimates)
        return _Family(f"pool_{name}", text, ("lane",), samples)

    yield of_node("ready", "1 if the node takes jobs.", state.ready)
    yield of_node("broker_connected", "1 if the broker is connected.", state.connected)
    yield of_node("notices", "Matters that need an operator's look.", len(state.notices))
    yield of_node(
        "broker_session_lost_timestamp_seconds",
        "When the broker last proved to have forgotten a session, or 0.",
        max((each.notices.session_lost_at for each in runners), default=0),
    )
    expiries = (each.notices.session_expiry_s for each in runners)
    yield of_node(
        "broker_session_expiry_seconds",
        "How long the broker says it keeps jobs for a service that is away.",
        min((each for each in expiries if each is not None), default=math.inf),
    )
    yield of_runners(
        "outgoing_messages",
        "Messages that the broker has yet to confirm.",
        lambda runner: len(runner.engine.outbox),
    )
    yield of_runners(
        "journal_bytes", "Size of the journal's records.", lambda runner: runner.store.bytes
    )
    yield of_counts("requests_total", "Jobs accepted, repeats and refusals.", "result", _RESULTS)
    yield of_counts("jobs_total", "What became of jobs.", "outcome", _OUTCOMES)
    yield of_lanes("overloads_total", "Overload alarms.", lambda lane: lane.counts["overload"])
    yield of_lanes(
        "lost_slots_total",
        "Slots that passed unused while jobs waited.",
        lambda lane: lane.counts["lost_slots"],
    )
    yield of_lanes("pending_jobs", "Jobs waiting for a slot.", lambda lane: lane.pending)
    yield of_lanes(
        "awaiting_ack_jobs", "Jobs waiting for a worker's answer.", lambda lane: lane.awaiting_ack
    )
    yield of_lanes(
        "unavoidable_misses",
        "Pending jobs that no schedule can save.",
        lambda lane: lane.unavoidable_misses,
    )
    yield of_lanes("lane_paused", "1 if the lane is paused.", lambda lane: lane.paused)
    yield of_lanes("lane_stalled", "1 if jobs may go, and none does.", lambda lane: lane.stalled)
    yield of_lanes("kept_jobs", "Jobs that can be run again.", lambda lane: lane.kept)
    yield of_lanes(
        "pool_without_workers", "1 if jobs wait for a worker.", lambda lane: lane.lacks_workers
    )
    yield of_pools("workers", "Workers that hold a lease.", itemgetter("workers"))
    yield of_pools("capacity", "The most jobs that the workers can hold.", itemgetter("capacity"))
    yield of_estimates(
        "estimated_misses", "Misses to expect at the present capacity.", itemgetter("misses")
    )
    yield of_estimates(
        "estimated_capacity_needed",
        "The least capacity that would meet every deadline.",
        itemgetter("capacity_needed"),
    )
    yield of_estimates(
        "limited",
        "1 if a limit causes misses that no worker could save.",
        lambda estimate: estimate["limited_by"] is not None,
    )
    yield _Family(
        "intake_lost_total",
        "Plain messages that did not get through.",
        ("lane", "problem"),
        (((lane, kind), each[kind]) for lane, each in looks.intakes for kind in _INTAKE_PROBLEMS),
    )
    yield _Family(
        "intake_offline",
        "Online topics that say offline.",
        ("lane",),
        (((lane,), each["offline"]) for lane, each in looks.intakes),
    )
    yield of_limits("limit_used", "How much of a limit its window holds now.", "used")
    yield of_limits("limit_amount", "How much a limit allows in a window.", "amount")
    owners = {**state.owners, **dict.fromkeys(lanes, state.settings.node)}
    yield _Family(
        "lane_owner",
        "1 for the node that owns the lane.",
        ("lane", "node"),
        ((pair, 1) for pair in owners.items() if pair[1]),
    )
