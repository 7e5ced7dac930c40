"""How evenly slots start, as a subscriber sees them."""

import asyncio
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise

from benchmarks import bare_publisher
from benchmarks.peer import bullmq
from benchmarks.report import Figures
from benchmarks.stage import Stage, backlog, load, producing, staged, until

SECONDS = 20
MILLION = 1_000_000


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


async def pressure() -> Figures:
    """10 ms slots with a million jobs pending, and then with each further burden in turn."""
    async with staged('lanes.a.slot = "10ms"\nlanes.ballast.clock = "manual"') as stage:
        await load(stage.url, backlog(MILLION + 1000 * SECONDS))
        figures = await observe(stage, "1,000,000 pending")
        with _running(sys.executable, "-m", "benchmarks.punctuality", stage.url):
            figures |= await observe(stage, "and 2,000 arrivals a second")
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
            _browser(stage.dashboard, profile),
        ):
            await asyncio.sleep(5)
            figures |= await observe(stage, "and the dashboard open")
        return figures | await _during_clean_up(stage)


async def _during_clean_up(stage: Stage) -> Figures:
    """Fills the journal with another lane's jobs and cancels them, which starts a clean-up."""
    ids = [f"b{number}" for number in range(3000)]
    bulky = ({"id": each, "deadline": MILLION, "payload": "x" * 100_000} for each in ids)
    await load(stage.url, bulky, "ballast", batch=1)

    def events() -> list[str]:
        return re.findall(r"(\S+) info journal\.clean(?:ing|ed)", stage.service.log)

    await until(lambda: len(events()) % 2 == 0)
    earlier = len(events())
    stage.heard.clear()
    await load(stage.url, ({"op": "cancel", "id": each} for each in ids), "ballast")
    await until(lambda: len(events()) >= earlier + 2)
    start, end = (datetime.fromisoformat(at).timestamp() for at in events()[earlier : earlier + 2])
    during = [1000 * at for at, _ in stage.heard if start - 0.1 <= at <= end]
    return evenness("and a journal clean-up", during, 10) | {"that clean-up takes, s": end - start}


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


@contextmanager
def _running(*command: str) -> Iterator[None]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} ended before the measurement did")
        finally:
            process.terminate()


@contextmanager
def _browser(url: str, profile: str) -> Iterator[None]:
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--remote-debugging-port=0"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    with _running("chromium", *flags, f"--user-data-dir={profile}", url):
        yield


async def _trickle(url: str) -> None:
    """2,000 messages a second, each with one job. It fails if the service falls behind."""
    async with producing(url, in_flight=900) as producer:
        started = time.monotonic()
        for number, job in enumerate(backlog(4000 * SECONDS, "t")):
            ahead_s = started + number / 2000 - time.monotonic()
            if ahead_s < -1:
                raise RuntimeError("the service does not keep up")
            if ahead_s > 0:
                await asyncio.sleep(ahead_s)
            await producer.send([job], batch=1)


if __name__ == "__main__":
    asyncio.run(_trickle(sys.argv[1]))
