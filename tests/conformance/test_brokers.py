"""What must hold on every broker that the manual names."""

import asyncio
import json
import subprocess

from tests.broker.inbox import Inbox
from tests.client.support import take
from tests.conformance.support import client_on, command, doctor, service_on
from tests.support.brokers import find_program
from tests.support.waiting import until


async def test_jobs_run_once_and_in_order_whatever_their_qos(any_broker, prefix, tmp_path):
    publish = [find_program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(any_broker.port)]
    publish += ["-u", "anyone"] * (any_broker.name == "amqtt")
    async with (
        service_on(any_broker, prefix, tmp_path) as service,
        client_on(any_broker, prefix) as client,
        client.worker() as worker,
    ):
        levels = "01" if any_broker.name == "rabbitmq" else "012"  # it has no QoS 2
        for qos in levels:
            job = json.dumps({"id": qos, "deadline": 5})
            send = [*publish, "-q", qos, "-t", f"{prefix}/press/jobs", "-m", job]
            subprocess.run(send, check=True)
            async with asyncio.timeout(60):
                while (await client.lookup(qos)).state != "pending":
                    if qos == "0":  # A broker may drop it, and a repeat is only a duplicate.
                        subprocess.run(send, check=True)
        batch = [{"id": f"job-{n}", "deadline": 9, "payload": "é" * 500} for n in range(200)]
        await client.submit_many(batch)
        await client.advance(1)
        ran = [job.id for job in await take(worker, 200 + len(levels))]
        assert ran == [*levels, *(job["id"] for job in batch)]
        assert (await client.status()).counts.dispatched == len(ran)
        assert "broker.unavailable" not in service.log


async def test_a_backlog_is_taken_and_a_retained_message_is_no_job(any_broker, prefix, tmp_path):
    topic, ids = f"{prefix}/press/jobs", [f"queued-{number}" for number in range(20)]
    service = service_on(any_broker, prefix, tmp_path)
    async with Inbox(any_broker.url).connect() as producer, client_on(any_broker, prefix) as client:
        await producer.send(topic, b'{"id": "retained", "deadline": 5}', retain=True)
        async with service:
            assert await service.stop() == 0
            for job_id in ids:
                await producer.send(topic, json.dumps({"id": job_id, "deadline": 5}).encode())
            await service.start()
            assert [(await client.lookup(job_id)).state for job_id in ids] == ["pending"] * 20
            assert (await client.lookup("retained")).reason == "unknown_job"
            assert "broker.session_lost" not in service.log


async def test_a_named_worker_gets_its_backlog(any_broker, prefix, tmp_path):
    async with service_on(any_broker, prefix, tmp_path), client_on(any_broker, prefix) as client:
        async with client.worker(name="press"):
            pass
        await client.submit_many({"id": str(number), "deadline": 5} for number in range(20))
        await client.advance(1)
        await client.status()
        ran = []
        async with asyncio.timeout(60), client.worker(name="press") as worker:
            while len(ran) < 20:
                ran.append((job := await anext(worker)).id)
                await job.done()
        assert ran == [str(number) for number in range(20)]


async def test_status_shows_every_lane_and_a_rival_is_noticed(any_broker, prefix, tmp_path):
    lanes = {"press", *(f"cell-{number}" for number in range(150))}
    status = ["status", "--broker", any_broker.url, "--prefix", prefix]
    async with (
        service_on(any_broker, prefix, tmp_path / "first") as service,
        client_on(any_broker, prefix) as client,
    ):
        await asyncio.gather(*(client.for_lane(lane).submit(deadline=5) for lane in lanes))
        async with asyncio.timeout(60):
            while lanes - (await client.overview()).lanes.keys():
                pass
        code, (shown,), _ = await command(*status)
        assert (code, shown["online"], shown["missing"]) == (0, True, 0)
        assert {lane["lane"] for lane in shown["lanes"]} >= lanes

        rival = service_on(any_broker, prefix, tmp_path / "second")
        rival.spawn()
        try:
            assert await rival.exit_code() == 2
        finally:
            rival.kill()
        assert "already connected" in rival.log
        assert "broker.unavailable" not in service.log

        service.kill()
        async with asyncio.timeout(60):
            while (await client.overview()).nodes["main"].online:
                pass


async def test_a_forgotten_session_is_reported(any_broker, prefix, tmp_path):
    async with service_on(any_broker, prefix, tmp_path) as service:
        await service.stop()
        assert "broker.session_lost" not in service.log
        eraser = Inbox(any_broker.url)
        eraser.client_id = f"{prefix}_main"
        async with eraser.connect():
            pass
        await service.start()
        await until(lambda: "broker.session_lost" in service.log)


async def test_the_doctor_finds_nothing_fatal(any_broker, prefix):
    code, found = await doctor(any_broker.url, "--prefix", prefix, "--timeout", "60")
    assert [each["seen"] for each in found.values() if each["verdict"] == "fail"] == []
    assert (code, len(found)) == (0, 9), found
    assert found["retain"]["verdict"] == ("warn" if any_broker.name == "rabbitmq" else "ok")
