"""How many jobs pass, and how cost grows with the backlog."""

import json
import random
import subprocess
import sys
import tempfile
import time

from benchmarks.peer import bullmq
from benchmarks.punctuality import observe
from benchmarks.report import Figures
from benchmarks.stage import Stage, backlog, load, producing, staged, until

# Far more capacity than any run can use, so that the service sets the pace and not the slots.
WIDE_LANE = 'lanes.a = { slot = "20ms", machines = 2000 }'
# Jobs a message, and messages unanswered at a time.
FEEDS = ((500, 4), (1, 500))
JOBS = 100_000
MILLION = 1_000_000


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


async def growth() -> Figures:
    small, _ = await _costs(MILLION // 10)
    large, figures = await _costs(MILLION)
    for name, seconds in large.items():
        figures[f"{name} of 1,000,000, s"] = seconds
        figures[f"{name}: times that of 100,000"] = seconds / small[name]
    return figures


async def _costs(jobs: int) -> tuple[Figures, Figures]:
    """The seconds that each task takes, and how the lane fares with this many jobs pending."""
    async with staged('lanes.a.slot = "10ms"') as stage:
        empty, started = stage.memory_bytes(), time.monotonic()
        await load(stage.url, backlog(jobs))
        seconds = {"intake": time.monotonic() - started}
        label = f"{jobs:,} pending"
        state = {f"{label}: memory a job, bytes": (stage.memory_bytes() - empty) / jobs}
        if jobs == MILLION:
            state |= await observe(stage, label)
        stage.service.kill()
        started = time.monotonic()
        stage.service.spawn()
        await until(lambda: stage.service.is_ready)
        seconds["restart"] = time.monotonic() - started
    return seconds | {"check": _check_seconds(jobs)}, state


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
