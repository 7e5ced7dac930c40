"""The real process on real brokers."""

import asyncio
import csv
import json
import signal
import time
from datetime import datetime

import pytest

from streamsched import StreamschedError
from streamsched.service import Settings, serve
from tests.support.brokers import free_port, is_listening
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

AZURE_LANES = """
lanes.one = { clock = "stream" }
lanes.two = { clock = "stream", machines = 2 }
lanes.strict = { clock = "stream", overload = "reject" }
"""


@pytest.mark.slow
async def test_the_azure_jobs(broker, tmp_path, shared_data):
    with (shared_data / "azure-code" / "jobs.csv").open() as file:
        jobs = [
            {"id": row["id"], "release": int(row["release"]), "deadline": int(row["deadline"])}
            for row in csv.DictReader(file)
        ]
    async with ServiceProcess(tmp_path, AZURE_LANES, broker.url), tapped(broker.url) as tap:
        results = {}
        for lane, dispatches in [("one", 8602), ("two", 8819), ("strict", 8602)]:
            results[lane] = await tap.ask(lane, *jobs, {"op": "advance", "to": 10**6})
            await tap.wait(lane, "dispatch", dispatches)
        await tap.wait("one", "alarms", 2 * 217)
    assert [len(tap.on(lane, "dispatch")) for lane in results] == [8602, 8819, 8602]
    assert tap.on("two", "alarms") == tap.on("strict", "alarms") == []
    assert sum(result.get("reason") == "infeasible" for result in results["strict"]) == 217
    warnings, misses = tap.alarms("one", "overload"), tap.alarms("one", "missed")
    assert len(warnings) == len(misses) == 217
    for warning, miss in zip(warnings, misses, strict=True):
        assert warning["seq"] < miss["seq"] and warning["slot"] <= miss["slot"]


async def test_a_wall_miss_needs_no_further_message(broker, tmp_path):
    async with ServiceProcess(tmp_path, "", broker.url), tapped(broker.url) as tap:
        await tap.ask("default", {"id": "a", "release_in": 60, "deadline_in": "300ms"})
        await until(lambda: tap.alarms("default", "missed"))
        deadline = datetime.fromisoformat(tap.alarms("default", "missed")[0]["deadline"])
        assert time.time() >= deadline.timestamp()
        (result,) = await tap.ask("nowhere", {"id": "b"})
        assert result["reason"] == "unknown_lane"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_the_node_topic_says_when_the_service_goes(broker, tmp_path, how):
    async with ServiceProcess(tmp_path, "", broker.url) as service, tapped(broker.url) as tap:
        await tap.wait("_nodes", "main")
        await tap.wait("default", "status")
        assert await service.stop(how) == (-how if how == signal.SIGKILL else 0)
        assert [node["online"] for node in await tap.wait("_nodes", "main", 2)] == [True, False]


async def test_it_waits_for_a_broker_and_outlasts_its_restart(broker, tmp_path):
    broker.stop()
    service = ServiceProcess(tmp_path, 'lanes.a.clock = "manual"', broker.url)
    service.spawn()
    try:
        await until(lambda: "broker.unavailable" in service.log)
        assert not service.is_ready
        broker.start()
        await service.wait_ready()
        async with tapped(broker.url) as tap:
            await tap.ask("a", {"id": "kept", "deadline": 5})
        broker.restart()
        async with tapped(broker.url) as tap:
            await tap.ask("a", {"op": "advance", "to": 1})
            assert (await tap.wait("a", "dispatch"))[0]["id"] == "kept"
        broker.stop()
        assert await service.stop() == 0
    finally:
        service.kill()


async def test_jobs_wait_at_the_broker_but_a_retained_one_is_not_replayed(broker, tmp_path):
    async with tapped(broker.url) as tap:
        await tap.send("default", {"id": "retained", "deadline_in": 60}, retain=True)
        async with ServiceProcess(tmp_path, "", broker.url) as service:
            await until(lambda: "message.retained_ignored" in service.log)
            assert await service.stop() == 0
            await tap.send("default", {"id": "queued", "deadline_in": 60})
            await service.start()
            assert (await tap.wait("default", "dispatch"))[0]["id"] == "queued"
            (result,) = await tap.ask("default", {"op": "lookup", "id": "retained"})
            assert result["reason"] == "unknown_job"


async def test_every_feature_comes_through_a_kill(broker, tmp_path):
    config = """
    [templates."cell-*"]
    clock = "manual"
    overload = "reject"
    ack_timeout = 20
    horizon = 10
    forward_allow = ["press/+"]
    blackouts = [{ start = 1, end = 2 }]
    """
    lane = "cell-1"
    async with (
        ServiceProcess(tmp_path, config, broker.url) as service,
        tapped(broker.url, "press/+") as tap,
    ):
        await tap.ask(
            lane,
            {"id": "worked", "deadline": 9},
            {"op": "advance", "to": 1},
            {"id": "old", "key": "k", "deadline": 5},
            {"id": "new", "key": "k", "deadline": 5, "forward_to": "press/1", "payload": "up"},
            {"op": "amend", "id": "new", "payload": "down", "deadline": 3},
            {"op": "recur", "id": "oil", "period": 100, "offset": 4, "deadline_in": 1},
        )
        await tap.ask(lane, {"op": "configure", "machines": 2}, {"op": "pause"}, channel="control")
        service.kill()
        await service.start()
        await tap.ask(lane, {"op": "resume"}, channel="control")
        results = await tap.ask(lane, {"id": "fits", "deadline": 3}, {"id": "no", "deadline": 3})
        assert [result["status"] for result in results] == ["accepted", "rejected"]
        await tap.ask(lane, {"id": "worked", "status": "failed"}, channel="acks")
        await tap.ask(lane, {"op": "advance", "to": 9})
        await until(lambda: len({each["seq"] for each in tap.on(lane, "dispatch")}) == 5)
        await until(lambda: tap.heard["press/1"])
    runs = {each["seq"]: each for each in tap.on(lane, "dispatch")}.values()
    assert [(run.get("recurring", run["id"]), run["slot"], run["attempt"]) for run in runs] == [
        ("worked", 0, 1),
        ("new", 2, 1),
        ("fits", 2, 1),
        ("worked", 3, 2),
        ("oil", 4, 1),
    ]
    assert tap.heard["press/1"] == [b"down"]


async def test_a_second_service_of_the_same_name_says_so_and_leaves(broker, tmp_path):
    async with ServiceProcess(tmp_path / "first", "", broker.url) as first:
        second = ServiceProcess(tmp_path / "second", "", broker.url)
        second.spawn()
        assert await second.exit_code() == 2
        assert "already connected with the client id streamsched_main" in second.log
        assert "broker.unavailable" not in first.log


@pytest.mark.slow
async def test_a_flood_past_the_incoming_limit_is_taken_later(mosquitto, tmp_path):
    config = 'lanes.a.clock = "manual"\nlimits.max_incoming_bytes = 20000'
    async with ServiceProcess(tmp_path, config, mosquitto.url) as service:
        await service.stop()
        async with tapped(mosquitto.url) as tap:
            for number in range(100):
                await tap.send("a", {"id": str(number), "deadline": 1000, "payload": "x" * 500})
            await service.start()
            await tap.ask("a", {"op": "advance", "to": 1000})
            ran = await tap.wait("a", "dispatch", 100)
        assert [each["id"] for each in ran] == [str(number) for number in range(100)]
        assert "message.overflow" in service.log


async def test_the_embedded_broker_keeps_jobs_and_never_outlives_the_service(tmp_path):
    async with ServiceProcess(tmp_path, 'lanes.a.clock = "manual"') as service:
        async with tapped(service.url) as tap:
            await tap.ask("a", {"id": "kept", "deadline": 5})
        service.kill()
        await until(lambda: not is_listening(int(service.url.rpartition(":")[2])))
        await service.start()
        async with tapped(service.url) as tap:
            await tap.ask("a", {"op": "advance", "to": 1})
            assert (await tap.wait("a", "dispatch"))[0]["id"] == "kept"


async def test_json_logs_keep_a_topic_as_text(mosquitto, tmp_path):
    lane = 'x" level=error'
    async with tapped(mosquitto.url) as tap:
        await tap.send(lane, {}, retain=True)
    flags = ["--log-format", "json"]
    async with ServiceProcess(tmp_path, "", mosquitto.url, flags=flags) as service:
        await until(lambda: "retained" in service.log)
    lines = [json.loads(line) for line in service.log.splitlines()]
    assert f"streamsched/{lane}/jobs" in [line.get("topic") for line in lines]


async def test_a_failure_inside_a_host_program_interrupts_its_block(mosquitto, tmp_path):
    settings = Settings(broker=mosquitto.url, data=tmp_path, http="off")
    with pytest.raises(StreamschedError, match="already connected"):
        async with serve(settings), serve(settings.model_copy(update={"data": tmp_path / "2"})):
            await asyncio.Event().wait()
    assert asyncio.current_task().cancelling() == 0
    embedded = Settings(listen=f"127.0.0.1:{free_port()}", data=tmp_path, http="off")
    async with serve(embedded) as service, tapped(service.broker_url) as tap:
        assert (await tap.ask("default", {"deadline_in": 9}))[0]["status"] == "accepted"
