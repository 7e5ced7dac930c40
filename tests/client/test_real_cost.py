"""What a handler or a turn reports is what the lane's limits count."""

import asyncio
from types import MappingProxyType

import pytest

from streamsched.client import (
    Client,
    ClientError,
    FinalFailure,
    JobError,
    RetryAfter,
    SyncClient,
)
from tests.client.pool_support import working
from tests.client.producer_support import until_state
from tests.client.support import running_service

LIMITS = 'cost_rate = { input = "9000/1h", output = "9000/1h" }'
LANES = f"""
[lanes.pool]
pool = true
max_attempts = 1
{LIMITS}
[lanes.ordinary]
ack_timeout = "10m"
max_attempts = 1
{LIMITS}
[lanes.unanswered]
{LIMITS}
"""
JOB = {"deadline_in": "2h", "cost": {"input": 100, "output": 1000}}


@pytest.fixture
def service(mosquitto, tmp_path):
    with running_service(tmp_path, mosquitto.url, LANES) as running:
        yield running


@pytest.fixture
async def client(service):
    async with Client(service.url, lane="ordinary", timeout=60) as opened:
        yield opened


async def used(client):
    return [limit.used for limit in (await client.status()).limits]


@pytest.mark.parametrize(("lane", "threads"), [("pool", True), ("ordinary", False)])
async def test_a_reported_cost_goes_with_every_kind_of_answer(client, lane, threads):
    client = client.for_lane(lane)
    errors = {"error": KeyError(), "final": FinalFailure(), "later": RetryAfter(600)}

    def handler(job):
        job.report_cost({"output": 999})
        job.report_cost(MappingProxyType({"output": 7}))
        if job.id in errors:
            raise errors[job.id]
        return object() if job.id == "unfit" else "text"

    ends = {"good": "done", "unfit": "failed" if lane == "pool" else "done"}
    ends |= {"error": "failed", "final": "failed", "later": "pending"}
    async with working(client, handler, threads=threads) as worker, worker:
        for number, (job_id, state) in enumerate(ends.items(), 1):
            await client.submit(id=job_id, **JOB)
            while not (await client.lookup(job_id)).attempt:
                await asyncio.sleep(0.01)
            await until_state(client, job_id, state)
            assert await used(client) == [100 * number, 7 * number], job_id


async def test_a_cost_that_cannot_count_is_refused_in_the_handler(client):
    client = client.for_lane("pool")
    async with client.worker() as worker:
        await client.submit(id="a", **JOB)
        job = await anext(worker)
        for bad in (-1, 1.5, True, None, "7", {}, {"output": None}, {"a b": 1}, {1: 1}):
            with pytest.raises(ClientError, match=r'^cost: .*"input": 1200'):
                job.report_cost(bad)
        job.report_cost(0)
        await job.done()
        with pytest.raises(ClientError, match="has been answered"):
            job.report_cost(5)
        await until_state(client, "a", "done")
    assert await used(client) == [0, 0]


async def test_a_turn_reports_its_cost_however_it_ends(client):
    async with client.turn(**JOB) as turn:
        turn.report_cost({"output": 30})
    with pytest.raises(ClientError, match="the turn has ended"):
        turn.report_cost(1)
    with pytest.raises(KeyError):
        async with client.turn(**JOB) as turn:
            turn.report_cost({"input": 0, "output": 4})
            raise KeyError
    async with client.turn(**JOB):
        pass
    assert await used(client) == [200, 1034]


async def test_a_cost_on_a_lane_without_answers_is_warned_of_once(client, caplog):
    client = client.for_lane("unanswered")
    for _ in range(2):
        async with client.turn(**JOB) as turn:
            turn.report_cost(0)
    assert caplog.text.count("client.cost_ignored") == 1
    assert await used(client) == [200, 2000]


def test_the_blocking_client_reports_costs_and_configures_every_limit(service):
    with SyncClient(service.url, lane="ordinary", timeout=60) as client:
        changed = client.configure(
            rate="50/calendar day",
            cost_rate=MappingProxyType({"output": ["5000/1h"]}),
            group_max_unacked=2,
            groups={"paid-*": {"rate": "20/1h", "max_unacked": 8}},
            timezone="Asia/Tokyo",
            count_from="answer",
            prefer=["priority", "turns"],
        )
        assert changed.status == "ok", changed
        with client.turn(**JOB, group="paid-1") as turn:
            turn.report_cost({"output": 30})
        with client.turn(**JOB) as turn:
            client.ack(turn.id, cost={"output": 2})
        limits = {limit.limit: limit.used for limit in client.status().limits}
        assert limits["cost_rate output 5000/1h"] == 32
        assert limits["groups.paid-*.rate 20/1h"] == 1
        with pytest.raises(JobError, match="output"):
            client.call(deadline_in="1m", cost={"input": 1})
        assert client.configure(groups={}, group_max_unacked=0, prefer=[]).status == "ok"
        assert len(client.status().limits) == 2
    for setting in ("group_max_unacked=2", "timezone=Asia/Tokyo", "count_from=answer", "turns"):
        assert setting in service.log
