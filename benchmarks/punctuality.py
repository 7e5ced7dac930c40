"""How evenly slots start, as a subscriber sees them."""

import asyncio
import json
import statistics
import time
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from benchmarks import bare_publisher
from benchmarks.peer import bullmq
from benchmarks.report import Figures
from benchmarks.stage import Stage, backlog, load, producing, staged

SECONDS = 20


def p99(values: Sequence[float]) -> float:
    return statistics.quantiles(values, n=100, method="inclusive")[98]


def evenness(label: str, starts_ms: Sequence[float], slot_ms: int) -> Figures:
    slots = round((starts_ms[-1] - starts_ms[0]) / slot_ms) + 1
    errors = [abs(later - earlier - slot_ms) for earlier, later in pairwise(starts_ms)]
    return {
        f"{label}: slots used, %": 100 * len(starts_ms) / slots,
        f"{label}: p99 gap error, ms": p99(errors),
    }


def lateness_ms(heard: Sequence[tuple[float, bytes]], field: str = "time") -> list[float]:
    """How long after one of its own times each message arrived."""
    return [
        1000 * (at - datetime.fromisoformat(json.loads(body)[field]).timestamp())
        for at, body in heard
    ]


async def observe(stage: Stage, label: str, slot_ms: int = 10) -> Figures:
    await asyncio.sleep(1)
    stage.heard.clear()
    cpu = stage.cpu_seconds()
    await asyncio.sleep(SECONDS)
    return {
        **evenness(label, [1000 * at for at, _ in stage.heard], slot_ms),
        f"{label}: CPU, % of a core": 100 * (stage.cpu_seconds() - cpu) / SECONDS,
    }


async def pacing() -> Figures:
    figures: Figures = {}
    for slot_ms in (10, 2):
        label = f"{slot_ms} ms slots"
        async with staged(f'lanes.a.slot = "{slot_ms}ms"') as stage:
            await load(stage.url, backlog(2000 * SECONDS // slot_ms))
            figures |= await observe(stage, label, slot_ms)
            late, second = lateness_ms(stage.heard), 1000 // slot_ms
        drift = statistics.median(late[-second:]) - statistics.median(late[:second])
        figures[f"{label}: drift in {SECONDS} s, ms"] = drift
        figures[f"{label}: median lateness, ms"] = statistics.median(late)
        starts = bullmq("pacing", slot_ms=slot_ms, seconds=SECONDS)
        figures |= evenness(f"BullMQ {label}", starts, slot_ms)
    bare = await bare_publisher.arrivals_ms(10, SECONDS)
    return figures | evenness("a bare publisher, 10 ms slots", bare, 10)


async def idle() -> Figures:
    async with staged('lanes.a.slot = "10ms"') as stage:
        await asyncio.sleep(1)
        cpu = stage.cpu_seconds()
        await asyncio.sleep(SECONDS)
        return {"idle: CPU, % of a core": 100 * (stage.cpu_seconds() - cpu) / SECONDS}


async def alarms() -> Figures:
    """Beside a backlog, one job misses in every second slot."""
    async with staged('lanes.a.slot = "10ms"', "a/alarms") as stage:
        await load(stage.url, backlog(200 * SECONDS))
        moments = [2 + number / 50 for number in range(50 * SECONDS)]
        await load(stage.url, ({"release_in": at, "deadline_in": at} for at in moments))
        await stage.hear(2 * len(moments))
        missed = [each for each in stage.heard if b'"type":"missed"' in each[1]]
        return {"missed alarm after its deadline: p99, ms": p99(lateness_ms(missed, "deadline"))}


async def lanes() -> Figures:
    figures: Figures = {}
    for slot_ms in (1000, 100):
        async with staged(f'templates."l*".slot = "{slot_ms}ms"', "+/dispatch") as stage:
            slots, start = 1000 * SECONDS // slot_ms, int(time.time()) + 20
            job = {"release": start, "deadline": start + 3600}
            async with producing(stage.url) as producer:
                for lane in range(1000):
                    await producer.send([job] * slots, lane=f"l{lane}")
            await asyncio.sleep(start + SECONDS + 1 - time.time())
            end_slot = start * 1000 // slot_ms + slots
            used = sum(json.loads(body)["slot"] < end_slot for _, body in stage.heard)
            label = f"1,000 lanes at {slot_ms} ms"
            figures[f"{label}: slots lost, %"] = 100 - 100 * used / (1000 * slots)
            figures[f"{label}: p99 lateness, ms"] = p99(lateness_ms(stage.heard))
    return figures
