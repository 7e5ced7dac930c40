"""How many jobs pass, how many miss, and how cost grows with the backlog."""

import asyncio
import csv
import json
import random
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

from benchmarks.peer import bullmq
from benchmarks.punctuality import MILLION, SECONDS, observe
from benchmarks.report import Figures
from benchmarks.stage import Stage, backlog, load, producing, staged

AZURE = Path(__file__).resolve().parents[2] / "shared" / "data" / "azure-code" / "jobs.csv"
# Far more capacity than any run can use, so that the service sets the pace and not the slots.
WIDE_LANE = 'lanes.a = { slot = "20ms", machines = 2000 }'
# Jobs a message, and messages unanswered at a time.
FEEDS = ((500, 4), (1, 500))
JOBS = 100_000


async def jobs_a_second(stage: Stage, batch: int, in_flight: int) -> float:
    jobs = ({"id": f"j{n}", "deadline_in": 600, "payload": {"number": n}} for n in range(JOBS))
    async with producing(stage.url, in_flight) as producer:
        started = time.time()
        await producer.send(jobs, batch)
    await stage.hear(JOBS)
    if len({json.loads(body)["id"] for _, body in stage.heard}) != JOBS:
        raise RuntimeError("repeats were counted as jobs")
    return JOBS / (stage.heard[-1][0] - started)


async def throughput() -> Figures:
    figures: Figures = {}
    for batch, in_flight in FEEDS:
        label = f"jobs a second, {batch} a message in"
        async with staged(WIDE_LANE) as stage:
            figures[label] = await jobs_a_second(stage, batch, in_flight)
        async with staged(WIDE_LANE, embedded=True) as stage:
            figures[f"embedded broker, {label}"] = rate = await jobs_a_second(
                stage, batch, in_flight
            )
            figures[f"embedded broker against Mosquitto, {batch} a message in"] = (
                rate / figures[label]
            )
        peer = bullmq("throughput", jobs=JOBS, batch=batch, in_flight=in_flight)
        figures[f"BullMQ {label}"] = peer
    return figures


async def cluster() -> Figures:
    """As `pacing` and `throughput`, with the journal on three NATS servers."""
    async with staged('lanes.a.slot = "10ms"', clustered=True) as stage:
        await load(stage.url, backlog(200 * SECONDS))
        figures = await observe(stage, "cluster, 10 ms slots")
    for batch, in_flight in FEEDS:
        async with staged(WIDE_LANE, clustered=True) as stage:
            rate = await jobs_a_second(stage, batch, in_flight)
        figures[f"cluster, jobs a second, {batch} a message in"] = rate
    return figures


async def azure() -> Figures:
    """Each job is sent half a slot before its release. On time means heard before its deadline."""
    if not AZURE.exists():
        print(f"skipped: {AZURE} is absent", file=sys.stderr)
        return {}
    with AZURE.open() as file:
        windows = [(int(row["release"]), int(row["deadline"])) for row in csv.DictReader(file)]
    async with staged('lanes.a.slot = "10ms"') as stage, producing(stage.url, 500) as producer:
        origin = (int(time.time()) + 2) * 100
        for release, deadline in windows:
            if (ahead_s := (origin + release - 0.5) / 100 - time.time()) > 0:
                await asyncio.sleep(ahead_s)
            job = {"release": (origin + release) / 100, "deadline": (origin + deadline) / 100}
            await producer.send([job], batch=1)
        await asyncio.sleep((origin + max(end for _, end in windows)) / 100 - time.time())
    on_time = sum(
        at < datetime.fromisoformat(json.loads(body)["deadline"]).timestamp()
        for at, body in stage.heard
    )
    with tempfile.NamedTemporaryFile("w") as trace:
        json.dump(windows, trace)
        trace.flush()
        peer = bullmq("trace", file=trace.name, slot_ms=10)
    return {"Azure deadlines missed": len(windows) - on_time, "BullMQ Azure deadlines missed": peer}


async def growth() -> Figures:
    small, large = await _costs(MILLION // 10), await _costs(MILLION)
    figures = {"memory a pending job at 1,000,000, bytes": large.pop("bytes")}
    for name, seconds in large.items():
        figures[f"{name} of 1,000,000, s"] = seconds
        figures[f"{name}: times that of 100,000"] = seconds / small[name]
    return figures


async def _costs(jobs: int) -> Figures:
    async with staged('lanes.a.slot = "10ms"') as stage:
        empty, started = stage.memory_bytes(), time.monotonic()
        await load(stage.url, backlog(jobs))
        costs = {"intake": time.monotonic() - started}
        costs["bytes"] = (stage.memory_bytes() - empty) / jobs
        stage.service.kill()
        started = time.monotonic()
        await stage.service.start()
        costs["restart"] = time.monotonic() - started
    return costs | {"check": _check_seconds(jobs)}


def _check_seconds(jobs: int) -> float:
    rng = random.Random(jobs)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("id,release,deadline\n")
        for number in range(jobs):
            release = rng.randrange(jobs)
            file.write(f"j{number},{release},{release + rng.randint(1, 200)}\n")
        file.flush()
        started = time.monotonic()
        command = [sys.executable, "-m", "streamsched", "check", file.name, "--json"]
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode not in (0, 1):
            raise RuntimeError("check failed")
        return time.monotonic() - started
