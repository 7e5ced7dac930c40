"""Runs rate lanes beside Bottleneck and PyrateLimiter, and judges each at the receiver."""

import asyncio
import csv
import json
import random
import re
import statistics
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import groupby
from pathlib import Path

from benchmarks import report
from benchmarks.limiters import peers
from benchmarks.limiters.plan import Heard, Job, Plan
from benchmarks.report import Figures
from benchmarks.stage import Jobs, Stage, backlog, load, producing, staged
from tests.client.support import run_python

ROOT = Path(__file__).resolve().parents[1]
TOKEN_EXAMPLE = ROOT / "examples/token_client.py"
TRACE = ROOT.parent / "shared/data/azure-code/jobs-with-cost.csv"
TRACE_SLOT_MS = 10
MARGIN_MS = 10
PEERS = tuple(peers.COMMANDS)
# What each one's labels start with.
PREFIXES = {"streamsched": ""} | {name: f"{name} " for name in PEERS}
# Jobs in a window, its length, and how many windows a backlog lasts.
BACKLOGS = {"100/1s": (100, 1000, 8), "1/10ms": (1, 10, 500)}
IDLE_JOBS = 100
GROUPS = 10_000
JOBS_A_GROUP = 10
DISPATCH_PATIENCE_S = 30


class Service:
    """Follows a plan as a peer does: it learns of each job at its release, and no sooner."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    async def follow(self, plan: Plan, origin: float) -> Heard:
        end = origin + max(job.deadline_ms for job in plan.jobs) / 1000
        async with producing(self.stage.url, 500) as producer:
            for release_ms, jobs in groupby(enumerate(plan.jobs), lambda each: each[1].release_ms):
                await asyncio.sleep(origin + release_ms / 1000 - time.time())
                await producer.send(
                    {"id": str(n), "deadline": origin + job.deadline_ms / 1000, "cost": job.cost}
                    for n, job in jobs
                )
        while len(self.stage.heard) < len(plan.jobs) and time.time() < end:
            await asyncio.sleep(0.1)
        return [(at - origin, int(json.loads(body)["id"])) for at, body in self.stage.heard]


@asynccontextmanager
async def _started(
    name: str, plan: Plan, *, from_answer: bool = False
) -> AsyncIterator[Service | peers.Peer]:
    if name in PEERS:
        async with peers.started(name) as peer:
            yield peer
    else:
        config = f'lanes.a.rate = "{plan.most_jobs}/{plan.window_ms}ms"\n'
        if plan.most_cost:
            config += f'lanes.a.cost_rate = "{plan.most_cost}/{plan.window_ms}ms"\n'
        if from_answer:
            config += 'lanes.a.count_from = "answer"\nlanes.a.ack_timeout = "10s"'
        async with staged(config, answering=from_answer) as stage:
            yield Service(stage)


async def side_by_side(plan: Plan, *names: str) -> list[Heard]:
    async with AsyncExitStack() as stack:
        limiters = [await stack.enter_async_context(_started(name, plan)) for name in names]
        origin = time.time() + 0.3
        # Out of step, so that the same burst does not reach all of them at the same instant.
        return await asyncio.gather(
            *(each.follow(plan, origin + 1.003 * n) for n, each in enumerate(limiters))
        )


def _breaches(label: str, plan: Plan, heard: Heard) -> Figures:
    sizes = plan.breaches_ms(heard)
    return {f"{label}: breaches": len(sizes), f"{label}: worst breach, ms": max(sizes, default=0)}


def azure_plan() -> Plan:
    if not TRACE.exists():
        raise SystemExit(f"the Azure replays need {TRACE}")
    with TRACE.open() as file:
        jobs = [
            Job(
                int(row["release"]) * TRACE_SLOT_MS,
                int(row["deadline"]) * TRACE_SLOT_MS,
                int(row["cost"]),
            )
            for row in csv.DictReader(file)
        ]
    return Plan(10 * TRACE_SLOT_MS, 20, 20_000, jobs)


async def azure() -> Figures:
    return await replay(azure_plan(), 0)


async def azure_with_margin() -> Figures:
    """Each is given a longer window than the receiver enforces, for delays on the way there."""
    return await replay(azure_plan(), MARGIN_MS)


async def azure_from_answer() -> Figures:
    """There is no margin. The receiver answers each job, and the lane counts it from then."""
    plan = azure_plan()
    async with _started("streamsched", plan, from_answer=True) as service:
        heard = await service.follow(plan, time.time() + 0.3)
    return _judge("Azure with costs, counted from the answer", plan, heard)


async def replay(plan: Plan, margin_ms: int) -> Figures:
    figures: Figures = {}
    given = plan._replace(window_ms=plan.window_ms + margin_ms)
    for prefix, heard in zip(PREFIXES.values(), await side_by_side(given, *PREFIXES), strict=True):
        figures |= _judge(f"{prefix}Azure with costs, margin {margin_ms} ms", plan, heard)
    return figures


def _judge(label: str, plan: Plan, heard: Heard) -> Figures:
    return {f"{label}: deadlines missed": plan.misses(heard), **_breaches(label, plan, heard)}


async def tokens() -> Figures:
    """The token example, as its own API judges it."""
    async with staged(TOKEN_EXAMPLE.with_suffix(".toml").read_text()) as stage:
        printed = await asyncio.to_thread(run_python, TOKEN_EXAMPLE, stage.url)
    _, refusals, _, percent = re.findall(r"\d[\d.]*", printed)
    return {
        "token example: calls refused": int(refusals),
        "token example: share of the output limit used, %": float(percent),
    }


async def share() -> Figures:
    figures: Figures = {}
    for limit, (most, window_ms, windows) in BACKLOGS.items():
        plan = Plan(window_ms, most, None, [Job(0, 60_000)] * most * (windows + 1))
        for name, prefix in PREFIXES.items():
            [heard] = await side_by_side(plan, name)
            if plan.misses(heard):
                raise RuntimeError(f"{name} did not finish the backlog")
            figures[f"{prefix}{limit}: share used, %"] = 100 * plan.share_used(heard)
            figures |= _breaches(f"{prefix}{limit}", plan, heard)
    return figures


async def idle() -> Figures:
    figures: Figures = {}
    pauses = random.Random(0)
    for broker, embedded in (("Mosquitto", False), ("embedded broker", True)):
        sent = []
        async with (
            staged('lanes.a.rate = "1000/1s"', embedded=embedded) as stage,
            producing(stage.url) as producer,
        ):
            for number in range(IDLE_JOBS):
                await asyncio.sleep(pauses.uniform(0.03, 0.04))
                sent.append(time.time())
                await producer.send([{"deadline_in": 60}], batch=1)
                await stage.hear(number + 1)
        waits = [1000 * (at - start) for start, (at, _) in zip(sent, stage.heard, strict=True)]
        figures[f"idle lane, {broker}: publish to subscriber, median ms"] = statistics.median(waits)
    return figures


async def groups() -> Figures:
    small, large = await _group_costs(GROUPS // 10), await _group_costs(GROUPS)
    figures: Figures = {}
    for name, (a_second, cpu_s) in large.items():
        figures[f"{GROUPS:,} groups: {name}, a second"] = a_second
        figures[f"{GROUPS:,} groups: {name}, times the CPU of a tenth"] = cpu_s / small[name][1]
    return figures


async def _group_costs(groups: int) -> dict[str, tuple[float, float]]:
    """For each phase, jobs a second and the service's seconds of CPU."""
    pending = groups * JOBS_A_GROUP
    # The first job of each group goes, and holds back the rest.
    held = ({**job, "group": f"g{n % groups}"} for n, job in enumerate(backlog(groups + pending)))
    # These are due after all of those, so each has to pass every group that is held back.
    passing = ({"id": f"p{n}", "deadline_in": 50_000, "group": f"p{n}"} for n in range(3 * groups))
    # Now every group is freed and held back again once a second, which caps the dispatches.
    faster = [{"op": "configure", "group_rate": "1/1s"}]
    async with staged('lanes.a = { rate = "50000/1s", group_rate = "1/10m" }') as stage:

        async def phase(items: Jobs, jobs: int, sent: int, channel: str) -> tuple[float, float]:
            stage.heard.clear()
            started, cpu = time.monotonic(), stage.cpu_seconds()
            await load(stage.url, items, channel=channel)
            with suppress(TimeoutError):
                await asyncio.wait_for(stage.hear(sent), DISPATCH_PATIENCE_S)
            seconds, cpu, heard = time.monotonic() - started, stage.cpu_seconds() - cpu, stage.heard
            if (
                len({json.loads(body)["id"] for _, body in heard}) != len(heard)
                or len(heard) > sent
            ):
                raise RuntimeError("a job went twice, or while it was held back")
            if len(heard) < sent:
                raise RuntimeError(f"stalled: {len(heard):,} of {sent:,} were dispatched")
            return jobs / seconds, cpu

        return {
            "arrivals that are held back": await phase(held, groups + pending, groups, "jobs"),
            "arrivals dispatched past them": await phase(passing, 3 * groups, 3 * groups, "jobs"),
            "dispatches at 1/1s a group": await phase(faster, pending, pending, "control"),
        }


if __name__ == "__main__":
    replays = (azure, azure_with_margin, azure_from_answer)
    benchmarks = {each.__name__: each for each in (share, idle, groups, tokens, *replays)}
    once = tuple(each.__name__ for each in replays)
    report.main("python -m benchmarks.rates", __doc__, benchmarks, PEERS, once)
