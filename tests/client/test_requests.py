import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

from streamsched.broker import BrokerRefused
from streamsched.client import Client, ClientError, NoAnswer
from tests.client.support import LANES, take
from tests.support.brokers import Mosquitto, free_port
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until


async def test_every_request(service, client):
    strict = client.for_lane("strict")
    first = await strict.submit(deadline=1, payload={"on": True})
    assert (first.status, first.deadline_slot, first.ref) == ("accepted", 1, None)
    assert (await strict.submit(id=first.id, deadline=1)).status == "duplicate"
    assert (await strict.check(deadline=1)).fits is False
    assert (await strict.submit(deadline=1)).earliest_deadline_slot == 2
    assert (await strict.amend(first.id, deadline=4)).deadline_slot == 4
    assert (await strict.recur("tick", period=10, offset=5)).state == "recurring"
    assert (await strict.cancel("tick")).status == "ok"
    await strict.submit(id="gone", deadline=9)
    assert [(await strict.cancel("gone")).status for _ in range(2)] == ["ok", "ok"]
    assert (await strict.cancel("never")).reason == "unknown_job"
    await strict.configure(machines=3)
    await strict.pause()
    status = await strict.status()
    assert (status.machines, status.paused, status.pending) == (3, True, 1)
    await strict.resume()
    assert (await strict.advance(2)).now == 2
    assert (await strict.lookup(first.id)).state == "dispatched"
    overview = await client.overview()
    assert overview.nodes["main"].online and overview.lanes["strict"].node == "main"
    with pytest.raises(ClientError, match="did you mean strict"):
        await client.for_lane("strikt").status()

    wall = client.for_lane("default")
    deadline = (datetime.now(UTC) + timedelta(hours=2)).replace(microsecond=0)
    timed = await wall.submit(release_in=timedelta(hours=1), deadline=deadline)
    assert timed.deadline == deadline
    assert abs(deadline - timed.release - timedelta(hours=1)) < timedelta(minutes=2)
    assert "no offset" in (await wall.submit(deadline=datetime(2031, 1, 1))).detail


async def test_batches_keep_their_order_among_other_producers(service, broker, client):
    def jobs(name):
        return [{"id": f"{name}{n}", "deadline": 10**6, "payload": "x" * 900} for n in range(2500)]

    async with Client(broker.url, lane="manual", timeout=60) as other, tapped(broker.url) as tap:
        ours, theirs, *singles = await asyncio.gather(
            client.submit_many(jobs("a")),
            other.submit_many(jobs("b")),
            *(client.submit(id=f"c{n}", deadline=10**6) for n in range(300)),
        )
        for name, results in (("a", ours), ("b", theirs), ("c", singles)):
            expected = [(f"{name}{n}", "accepted") for n in range(300 if name == "c" else 2500)]
            assert [(result.id, result.status) for result in results] == expected
        await until(lambda: b"a2499" in b"".join(tap.heard["streamsched/manual/receipts"]))
        results = [result for each in tap.on("manual", "receipts") for result in each["results"]]
    arrivals = [r["id"] for r in results if r["status"] == "accepted" and r["id"][0] == "a"]
    assert arrivals == [job["id"] for job in jobs("a")]

    nested = []
    for _ in range(300):
        nested = [nested]
    payloads = [float("nan"), {1}, "\ud800", nested, "x" * 2**20, "fine"]
    results = await client.submit_many({"deadline": 5, "payload": each} for each in payloads)
    assert [result.reason for result in results] == [*["invalid"] * 4, "too_large", None]
    assert await client.submit_many([]) == []


async def test_more_lanes_than_a_session_has_subscriptions(service, client):
    lanes = [client.for_lane(f"device-{n}") for n in range(270)]
    for group in (lanes[:260], lanes[260:], lanes[:5]):
        results = await asyncio.gather(*(lane.submit(deadline=9) for lane in group))
        assert {result.status for result in results} == {"accepted"}


async def test_a_message_refused_whole_answers_only_its_sender(broker, client, tmp_path):
    config = LANES + "[limits]\nmax_message_bytes = 1000\n"
    async with ServiceProcess(tmp_path, config, broker.url):
        small, large, later = await asyncio.gather(
            client.submit(deadline=9),
            client.submit_many([{"id": "big", "deadline": 9, "payload": "x" * 2000}, {"id": "by"}]),
            client.submit(deadline=9),
        )
        assert (small.status, later.status) == ("accepted", "accepted")
        assert [(each.id, each.reason) for each in large] == [
            ("big", "too_large"),
            ("by", "too_large"),
        ]
        # Told the limit, the client splits to fit it.
        async with Client(broker.url, lane="manual", config=tmp_path / "streamsched.toml") as told:
            results = await told.submit_many([{"deadline": 999, "payload": "x" * 300}] * 20)
        assert {result.status for result in results} == {"accepted"}


async def test_retries_outlast_a_service_that_is_down(broker, client, tmp_path):
    async with Client(broker.url, lane="manual", timeout=0.5) as hasty, tapped(broker.url) as tap:
        await client.overview()
        with pytest.raises(NoAnswer, match="no service is known") as caught:
            await hasty.submit(id="unheard", deadline=9)
        assert caught.value.ids == ["unheard"]

        # No session exists yet, so the broker drops the first copy.
        waiting = asyncio.create_task(client.submit(id="first", deadline=9))
        await until(lambda: b"first" in b"".join(tap.heard["streamsched/manual/jobs"]))
        async with ServiceProcess(tmp_path, LANES, broker.url) as service:
            assert (await waiting).status == "accepted"
            service.kill()
            await until(lambda: b"false" in tap.heard["streamsched/_nodes/main"][-1])
            with pytest.raises(NoAnswer, match="service is offline"):
                await hasty.lookup("first")
            waiting = asyncio.create_task(client.submit(deadline=9))
            await service.start()
            assert (await waiting).status == "accepted"
            assert (await client.status()).counts.accepted == 2


async def test_requests_and_feeds_outlast_a_broker_restart(service, broker, client):
    async with client.alarms(name="pager") as alarms, client.worker(name="press") as worker:
        await client.submit(id="before", deadline=1)
        broker.stop()
        waiting = asyncio.create_task(client.submit(id="during", deadline=1))
        await asyncio.sleep(0)
        broker.start()
        assert (await waiting).status in ("accepted", "duplicate")
        await client.advance(1)
        assert [job.id for job in await take(worker)] == ["before"]
        heard = [(alarm.type, alarm.id) for alarm in await take(alarms, 2)]
        assert heard == [("overload", "during"), ("missed", "during")]


async def test_a_refusal_waits_for_the_copy_that_follows_it(broker, client):
    """The test plays a service that is slow, and has room by the time of the second copy."""
    async with tapped(broker.url) as tap:
        waiting = asyncio.create_task(client.submit(id="a", deadline=9))
        copies = await tap.wait("manual", "jobs", 2)
        for (item,), status in zip(copies, ["rejected", "accepted"], strict=False):
            result = {"id": item["id"], "ref": item["ref"], "status": status, "novelty": 1}
            receipt = {"type": "receipt", "lane": "manual", "seq": 1, "results": [result]}
            await tap.send("manual", json.dumps(receipt).encode(), "receipts")
        assert (await waiting).status == "accepted"


async def test_a_missing_broker_is_named():
    async with Client(f"127.0.0.1:{free_port()}", timeout=1) as client:
        with pytest.raises(NoAnswer, match=r"broker is unreachable.*nothing is listening"):
            await client.submit(deadline_in=1)
        with pytest.raises(NoAnswer, match="broker is unreachable"):
            await client.alarms().__aenter__()


async def test_refused_credentials_fail_at_once():
    with Mosquitto(extra="allow_anonymous false") as broker:
        async with Client(broker.url, timeout=None) as client:
            for request in (client.resume, client.resume, client.overview):
                with pytest.raises(BrokerRefused, match="credentials"):
                    await request()


async def test_a_denied_publish_fails_at_once(tmp_path):
    (tmp_path / "acl").write_text("topic read streamsched/#\n")
    with Mosquitto(extra=f"acl_file {tmp_path / 'acl'}") as broker:
        async with Client(broker.url, timeout=None) as client:
            with pytest.raises(BrokerRefused, match="streamsched/default/jobs"):
                await client.submit(deadline_in=1)


async def test_closing_ends_whatever_waits(broker, monkeypatch):
    monkeypatch.setenv("STREAMSCHED_BROKER", broker.url)
    monkeypatch.setenv("STREAMSCHED_PREFIX", "plant/a")
    client = Client(timeout=None)
    async with tapped(broker.url, "plant/#") as tap, client.alarms() as alarms:
        reading = asyncio.ensure_future(anext(alarms, "ended"))
        asking = asyncio.create_task(client.resume())
        await until(lambda: tap.heard["plant/a/default/control"])
        await client.close()
        assert await reading == "ended"
        for request in (asking, client.resume()):
            with pytest.raises(ClientError, match="closed"):
                await request


@pytest.mark.parametrize("lane", ["", "+", "#", "a/b", "_nodes"])
def test_a_lane_name_cannot_change_the_topic(lane):
    with pytest.raises(ClientError, match="lane: must be"):
        Client(lane=lane)
