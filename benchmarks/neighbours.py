"""What a lane of 10 ms slots keeps on a slow disk, and beside lanes with long work."""

import asyncio
import json
import subprocess
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path

from benchmarks.punctuality import SECONDS, observe
from benchmarks.report import Figures
from benchmarks.stage import Stage, backlog, load, producing, staged, until
from streamsched.client import Client

LANES = """
[lanes]
a.slot = "10ms"
flood.slot = "1s"
idle = {}
acked.ack_timeout = "2s"
wide.machines = 1000
wider = { machines = 5000, ack_timeout = "1m", max_attempts = 1 }
series = {}
"""
NIGHTLY = 'blackouts = [{ start = "02:00", end = "02:01", timezone = "Europe/Berlin" }]'


async def slow_disk() -> Figures:
    """Each arrival is more urgent than the whole backlog, which is the harder case."""
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/slow_sync.so", Path(__file__).with_name("slow_sync.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
        for slot_ms in (10, 100):
            async with staged(
                f'lanes.a.slot = "{slot_ms}ms"', env={"LD_PRELOAD": library}
            ) as stage:
                await load(stage.url, backlog(200 * SECONDS))
                arrivals = asyncio.create_task(_arrive(stage, 10 if slot_ms == 10 else 5))
                figures |= await observe(stage, f"slow disk, {slot_ms} ms slots", slot_ms)
                arrivals.cancel()
    return figures


async def _arrive(stage: Stage, a_second: int) -> None:
    async with producing(stage.url, 500) as producer:
        while True:
            await producer.send([{"deadline_in": "5s"}], batch=1)
            await asyncio.sleep(0.997 / a_second)  # so as to fall in every part of a slot


async def neighbours() -> Figures:
    figures: Figures = {}
    async with staged(LANES) as stage, Client(stage.url, timeout=300) as client:
        await load(stage.url, backlog(3000 * SECONDS))
        flood = client.for_lane("flood")

        async def beside(label: str, work: Awaitable[object]) -> None:
            started = time.time()
            await work
            figures[f"{label}: takes, s"] = time.time() - started
            ended = max(time.time(), started + 2)
            await asyncio.sleep(ended + 0.3 - time.time())
            first, last = int(started * 100), int(ended * 100)
            used = sum(first <= json.loads(body)["slot"] < last for _, body in stage.heard)
            figures[f"{label}: 10 ms slots used, %"] = 100 * used / (last - first)

        await beside("200,000 jobs in 20 arrays", _flood(stage, client, figures))
        await load(stage.url, _far(100_000), "flood")
        await beside("configure, 300,000 pending", flood.configure(machines=2))
        await beside("timed pause, 300,000 pending", flood.pause(resume_in="1m"))
        await beside("new slot length, 300,000 pending", flood.configure(slot="500ms"))
        await beside(
            "cancel all of 300,000", load(stage.url, [{"op": "cancel_all"}], "flood", 1, "control")
        )
        for lane, jobs in (("wide", 1000), ("wider", 5000)):
            release = await _load_bulky(stage, lane, jobs)
            await asyncio.sleep(release - time.time())
            await beside(f"{jobs:,} jobs of 50 kB at once", _drained(client.for_lane(lane)))
            counts = (await client.for_lane(lane).status()).counts
            figures[f"{jobs:,} jobs of 50 kB at once: dispatched"] = counts.dispatched
        before = stage.memory_bytes()
        series = client.for_lane("series").recur("r", period="100ms", payload="x" * 900_000)
        await beside("a series of 0.9 MB each 100 ms", asyncio.gather(series, asyncio.sleep(3)))
        figures["that series: memory, MB"] = (stage.memory_bytes() - before) / 1e6
    return figures


def _far(jobs: int) -> list[dict[str, int]]:
    return [{"release_in": 3600, "deadline_in": 500_000 + n * 7919 % 36_000} for n in range(jobs)]


async def _flood(stage: Stage, client: Client, figures: Figures) -> None:
    jobs = _far(200_000)
    async with client.for_lane("acked").worker() as worker, producing(stage.url, 100) as producer:
        await producer.send(jobs, 10_000, "flood")
        await client.for_lane("acked").submit(id="once", deadline_in="1m")
        await (await anext(worker)).done()
        async with client.for_lane("idle").worker() as idle:
            sent = time.monotonic()
            await client.for_lane("idle").submit(deadline_in=2)
            await anext(idle)
            figures["beside them, an idle lane's receipt and dispatch, s"] = time.monotonic() - sent
        while (await client.for_lane("flood").status()).pending < len(jobs):
            await asyncio.sleep(0.2)
    runs = (await client.for_lane("acked").lookup("once")).attempt or 0
    figures["beside them, runs of a job that is acked at once"] = runs


async def _load_bulky(stage: Stage, lane: str, jobs: int) -> float:
    release = int(time.time()) + 2 + jobs // 500
    window = {"release": release, "deadline": release + 8}
    await load(stage.url, ({**window, "payload": f"{n:050000}"} for n in range(jobs)), lane, 10)
    return release


async def _drained(client: Client) -> None:
    await asyncio.sleep(0.5)
    while (await client.status()).pending:
        await asyncio.sleep(0.1)


async def templates() -> Figures:
    figures: Figures = {}
    for label, blackout in (("10,000 lanes", ""), ("10,000 lanes with a blackout", NIGHTLY)):
        async with staged(f'[templates."l*"]\n{blackout}', "+/dispatch") as stage:
            empty = stage.memory_bytes()
            async with producing(stage.url, 500) as producer:
                for lane in range(10_000):
                    await producer.send([{"deadline_in": "1h"}], lane=f"l{lane}")
            await until(lambda: len(stage.heard) >= 10_000)
            figures[f"{label}: memory of each, kB"] = (stage.memory_bytes() - empty) / 1e7
            await stage.service.stop()
            started = time.monotonic()
            await stage.service.start()
            figures[f"{label}: restart, s"] = time.monotonic() - started
            async with Client(stage.url, lane="l5000") as client:
                started = time.monotonic()
                await client.status()
                figures[f"{label}: then a status, s"] = time.monotonic() - started
    return figures
