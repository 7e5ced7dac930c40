"""A pool's limits, as judged by an API that enforces its own."""

import asyncio
import random
from contextlib import asynccontextmanager

import pytest

from streamsched.client import Client
from tests.support.cluster import Cluster
from tests.support.limited_api import LimitedApi, calling_workers
from tests.support.service import ServiceProcess
from tests.support.waiting import until

pytestmark = pytest.mark.slow

POOL = "[lanes.default]\npool = true\n"
HOSTS = {"weak": 1, "strong": 4}
HOST_CAPS = 'group_max_unacked = 1\ngroups."strong*".max_unacked = 4\n'


@asynccontextmanager
async def calling(url):
    with calling_workers(url):
        async with Client(url, timeout=90) as client:
            yield client


@asynccontextmanager
async def pool(folder, settings):
    async with ServiceProcess(folder, POOL + settings) as service, calling(service.url) as client:
        yield client


async def ended(client, jobs):
    """The lane's status, once at least this many jobs have ended."""
    async with asyncio.timeout(90):
        while (status := await client.status()).counts.done + status.counts.failed < jobs:
            await asyncio.sleep(0.05)
    return status


async def test_no_delay_in_a_worker_causes_a_429(tmp_path):
    delays = random.Random(0)
    with LimitedApi(window_s=0.25, requests=5) as api:
        async with pool(tmp_path, 'rate = "5/250ms"\ncount_from = "answer"') as client:
            jobs = [api.job(str(n), delay=delays.uniform(0, 0.25)) for n in range(40)]
            await client.submit_many(jobs)
            await ended(client, 40)
    assert (api.refusals, len(api.calls)) == ([], 40)


async def test_tokens_that_were_not_used_serve_other_jobs_in_the_same_window(tmp_path):
    with LimitedApi(tokens=2000) as api:
        async with pool(tmp_path, 'cost_rate = "2000/1h"') as client:
            jobs = [api.job(str(n), cost=1000, usage={"tokens": 50}) for n in range(10)]
            await client.submit_many(jobs)
            (limit,) = (await ended(client, 10)).limits
    assert (api.refusals, api.spent("tokens"), limit.used) == ([], 500, 500)


async def test_input_and_output_limits_both_hold_and_are_both_used(tmp_path):
    costs = [{"input": 900, "output": 20}, {"input": 100, "output": 180}] * 5
    with LimitedApi(input=4000, output=800) as api:
        async with pool(tmp_path, 'cost_rate = {input = "4000/1h", output = "800/1h"}') as client:
            jobs = [api.job(str(n), cost=cost, usage=cost) for n, cost in enumerate(costs)]
            await client.submit_many(jobs)
            status = await ended(client, 8)
    assert (api.refusals, api.spent("input"), api.spent("output")) == ([], 4000, 800)
    assert (status.pending, status.counts.dispatched) == (2, 8)


async def test_each_host_gets_as_many_calls_at_once_as_it_takes(tmp_path):
    go = tmp_path / "go"
    with LimitedApi(at_once=HOSTS) as api:
        async with pool(tmp_path, HOST_CAPS) as client:
            await client.submit_many(
                api.job(f"{host}-{n}", group=host, replies=str(go))
                for host in HOSTS
                for n in range(10)
            )
            await until(lambda: api.in_progress == HOSTS)
            go.touch()
            await ended(client, 20)
    assert (api.refusals, len(api.calls), api.most_at_once) == ([], 20, HOSTS)


EVERY_LIMIT = f"""{POOL}{HOST_CAPS}
rate = "12/500ms"
cost_rate = {{ output = ["10000/500ms", "1000000/1h"] }}
count_from = "answer"
"""


async def survives(crash, url, folder):
    """Six calls are on their way during the crash, and reach the API only in the successor's time.

    They hold half the rate and all the places of two hosts until then.
    """
    go, rng, estimate = folder / "go", random.Random(0), 1000
    with LimitedApi(window_s=0.5, at_once=HOSTS, requests=12, output=10_000) as api:

        def jobs(name, groups, **payload):
            usages = [{"output": rng.randint(0, estimate)} for _ in groups]
            return [
                api.job(f"{name}-{n}", group=group, cost=estimate, usage=usage, **payload)
                for n, (group, usage) in enumerate(zip(groups, usages, strict=True))
            ]

        hosts = ["weak", *["strong"] * 4]
        slow, behind = jobs("slow", [*hosts, None], waits_for=str(go)), jobs("behind", hosts)
        others = jobs("other", [None] * 60, delay=0.02)
        async with calling(url) as client:
            await client.submit_many([*slow, *behind, *others])
            await crash((await ended(client, 8)).node)
            before = len(api.calls)
            await until(lambda: len(api.calls) >= before + 8, timeout=90)
            assert {(await client.lookup(job["id"])).attempt or 0 for job in behind} == {0}
            go.touch()
            everything = [*slow, *behind, *others]
            status = await ended(client, len(everything))
            attempts = sum([(await client.lookup(job["id"])).attempt for job in everything])
    assert (api.refusals, len(api.calls)) == ([], len(everything))
    # A dispatch that the crash kept from its worker may go on counting its estimate.
    (used,) = (limit.used for limit in status.limits if limit.limit.endswith("/1h"))
    assert 0 <= used - api.spent("output") <= (attempts - len(everything)) * estimate


async def test_every_limit_holds_through_a_kill(tmp_path, mosquitto):
    async with ServiceProcess(tmp_path, EVERY_LIMIT, mosquitto.url) as service:

        async def crash(_):
            service.kill()
            await service.start()

        await survives(crash, mosquitto.url, tmp_path)


async def test_every_limit_holds_through_a_failover(tmp_path, mosquitto):
    with Cluster(tmp_path, EVERY_LIMIT, mosquitto.url) as cluster:
        await cluster.start("a", "b")

        async def crash(node):
            cluster.destroy(node)

        await survives(crash, mosquitto.url, tmp_path)
