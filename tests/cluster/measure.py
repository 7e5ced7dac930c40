"""The figures in docs/cluster.md: python -m tests.cluster.measure takeover|backlog|costs."""

import asyncio
import json
import os
import signal
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.cluster.load import CONFIG, LANES, under_load
from tests.cluster.test_faults import spread_over
from tests.support.brokers import Mosquitto
from tests.support.cluster import Cluster
from tests.support.service import tapped

RUNS = 5
IDLE_S = 15


async def kill_owner(cluster, owner):
    cluster.destroy(owner)


async def freeze_owner(cluster, owner):
    cluster.nodes[owner].process.send_signal(signal.SIGSTOP)


async def stop_owner(cluster, owner):
    await cluster.nodes[owner].stop()


async def kill_leader(cluster, owner):
    (await cluster.leader()).kill()


async def silence_after(fault, through):
    with ExitStack() as stack:
        url = stack.enter_context(Mosquitto()).url if through == "mosquitto" else None
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        cluster = stack.enter_context(Cluster(folder, CONFIG, url))
        await cluster.start("a", "b")
        async with under_load(cluster.broker_url) as load:
            await fault(cluster, (await cluster.holders(spread_over("a", "b")))["lane.radio"])
            await load.flowing()
        return max(map(load.longest_silence_s, LANES))


async def takeover():
    for fault in (kill_owner, freeze_owner, stop_owner, kill_leader):
        for through in ("mosquitto", "nats"):
            times = [round(await silence_after(fault, through), 1) for _ in range(RUNS)]
            print(fault.__name__, through, "median", statistics.median(times), times, flush=True)


def cpu_s(*processes):
    fields = (Path(f"/proc/{each.pid}/stat").read_text().split() for each in processes)
    return sum(int(each[13]) + int(each[14]) for each in fields) / os.sysconf("SC_CLK_TCK")


async def idle_cost(named, templated):
    lanes = "".join(f"[lanes.n{number}]\n" for number in range(named)) + '[templates."t*"]\n'
    with (
        Mosquitto() as broker,
        tempfile.TemporaryDirectory() as folder,
        Cluster(folder, lanes, broker.url) as cluster,
    ):
        (node,) = await cluster.start("a")
        async with tapped(broker.url) as tap:
            names = [f"n{n}" for n in range(named)] + [f"t{n}" for n in range(templated)]
            for lane in names:
                await tap.send(lane, {"id": "j", "deadline_in": "1h"})
            for lane in names:
                await tap.wait(lane, "dispatch")
        await asyncio.sleep(10)  # for the last statuses

        async def counters():
            bucket = await cluster.ask(
                lambda client: client.api("STREAM.INFO.KV_streamsched_cluster")
            )
            servers = [server.process for server in cluster.servers]
            return cpu_s(node), cpu_s(*servers), bucket["state"]["last_seq"]

        before = await counters()
        await asyncio.sleep(IDLE_S)
        rates = [(new - old) / IDLE_S for old, new in zip(before, await counters(), strict=True)]
        pages = int(Path(f"/proc/{node.pid}/statm").read_text().split()[1])
        files = {str(file.readlink()) for file in Path(f"/proc/{node.pid}/fd").iterdir()}
        return {
            "memory_mb": round(pages * os.sysconf("SC_PAGESIZE") / 1e6, 1),
            "connections": sum("socket" in file for file in files) - 2,  # the loop's
            "cpu_percent": round(100 * rates[0], 1),
            "nats_cpu_percent": round(100 * rates[1], 1),
            "bucket_writes_a_second": round(rates[2], 1),
            "journal_bytes": (await cluster.journal())["state"]["bytes"],
        }


async def backlog():
    for jobs in (100_000, 400_000):
        with (
            Mosquitto() as broker,
            tempfile.TemporaryDirectory() as folder,
            Cluster(folder, '[lanes.belt]\nclock = "manual"', broker.url) as cluster,
        ):
            await cluster.start("a", "b")
            async with tapped(broker.url) as tap:
                for first in range(0, jobs, 5000):
                    numbers = range(first, first + 5000)
                    await tap.ask("belt", *({"id": str(n), "deadline": 10**7 + n} for n in numbers))
                cluster.destroy((await cluster.holders())["lane.belt"])
                killed = time.monotonic()
                (found,) = await tap.ask("belt", {"op": "lookup", "id": "0"})
                print(jobs, found["state"], round(time.monotonic() - killed, 1), flush=True)


async def costs():
    for named, templated in ((1, 0), (201, 0), (1, 5000)):
        print(named, templated, json.dumps(await idle_cost(named, templated)), flush=True)


if __name__ == "__main__":
    asyncio.run({"takeover": takeover, "backlog": backlog, "costs": costs}[sys.argv[1]]())
