"""The service, the client and the doctor on a broker that offers less than the shipped settings."""

import asyncio
import json
import subprocess
import sys

import aiohttp
import pytest

from streamsched.service import Settings, serve
from tests.broker.inbox import Inbox
from tests.broker.scripted import SUBSCRIBE, Scripted, confirm
from tests.conformance.support import client_on, command, doctor, service_on
from tests.support.brokers import CONFIG, Mosquitto, free_port


async def test_a_batch_is_packed_to_the_brokers_limit(tmp_path):
    jobs = [{"id": str(n), "deadline": 9, "payload": "x" * (n % 2 * 3000)} for n in range(700)]
    jobs[300]["payload"] = "x" * 200_000
    with Mosquitto(extra="max_packet_size 131072") as broker:
        async with service_on(broker, "p", tmp_path), client_on(broker, "p") as client:
            results = await client.submit_many(jobs)
            assert [result.id for result in results] == [job["id"] for job in jobs]
            refused = results.pop(300)
            assert (refused.reason, "131072" in refused.detail) == ("too_large", True)
            assert {result.status for result in results} <= {"accepted", "duplicate"}
            # Here the receipts are the larger.
            assert len(await client.submit_many([{"deadline": "?"}] * 2000)) == 2000


@pytest.mark.slow
async def test_the_service_runs_without_retain(tmp_path):
    with Mosquitto(extra="retain_available false") as broker:
        async with service_on(broker, "p", tmp_path) as service, client_on(broker, "p") as client:
            await client.submit(deadline=5)
            assert (await client.status()).pending == 1
            code, _, said = await command("status", "--broker", broker.url, "--prefix", "p")
            assert (code, "keeps no retained messages" in said) == (2, True)
            assert "broker.no_retain" in service.log
            rival = service_on(broker, "p", tmp_path / "second")
            rival.spawn()
            try:
                assert await rival.exit_code() == 2
            finally:
                rival.kill()


@pytest.mark.slow
async def test_status_counts_the_lanes_that_it_was_not_sent(mosquitto):
    node = {"node": "main", "online": True, "instance": "1", "version": "1", "lane_count": 3}
    async with Inbox(mosquitto.url).connect() as connection:
        await connection.send("streamsched/_nodes/main", json.dumps(node).encode(), retain=True)
    for flags in ([], ["--lane", "press"]):
        code, (shown,), said = await command("status", "--broker", mosquitto.url, *flags)
        assert (code, shown["missing"], "no status for 3" in said) == (1, 3, True)


@pytest.mark.slow
async def test_status_answers_after_a_restart_with_many_idle_lanes(mosquitto, tmp_path):
    async with service_on(mosquitto, "p", tmp_path) as service, client_on(mosquitto, "p") as client:
        async with Inbox(mosquitto.url).connect() as producer:
            for number in range(8000):
                await producer.send(f"p/cell-{number}/jobs", b'{"deadline": 5}')
        await client.for_lane("cell-7999").lookup("fence")
        await service.stop()
        await service.start()
        lanes = [client.for_lane(f"cell-{number}") for number in (0, 4000, 7999, "unopened")]
        statuses = await asyncio.gather(*(lane.status() for lane in lanes))
        assert [status.pending for status in statuses] == [1, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "check", "verdict", "remedy"),
    [
        ("max_queued_messages 1000", "queue depth", "fail", "max_queued_messages"),
        ("retain_available false", "retain", "warn", "retain_available"),
        ("max_packet_size 131072", "packet size", "warn", "max_packet_size"),
        ("message_size_limit 1000", "packet size", "fail", "max_message_bytes"),
    ],
)
async def test_the_doctor_names_the_setting(line, check, verdict, remedy):
    with Mosquitto(extra=[line, "max_queued_bytes 0"]) as broker:
        code, found = await doctor(broker.url)
    assert (code, found[check]["verdict"]) == (verdict == "fail", verdict)
    assert remedy in found.pop(check)["remedy"]
    assert "fail" not in [each["verdict"] for each in found.values()]


@pytest.mark.slow
async def test_the_doctor_under_the_shipped_rules_leaves_nothing_behind():
    with Mosquitto(extra=f"acl_file {CONFIG / 'mosquitto.acl'}") as broker:
        assert (await doctor(broker.url, "--username", "scheduler"))[0] == 0
        code, found = await doctor(broker.url, "--username", "worker")
        assert (code, "mosquitto.acl" in found["round trip"]["remedy"]) == (1, True)
        broker.stop()
        assert b"_doctor" not in (broker.folder / "mosquitto.db").read_bytes()


async def test_the_doctor_without_a_broker():
    code, _, said = await command("doctor", "--broker", f"127.0.0.1:{free_port()}")
    assert (code, "nothing is listening" in said) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_probes_that_the_rules_deny_do_no_harm(version):
    with Mosquitto(extra=f"acl_file {CONFIG / 'mosquitto.acl'}") as broker:
        urls = [broker.url, f"localhost:{broker.port}"]
        inbox = Inbox(urls, username="worker", mqtt_version=version, keepalive=1)
        async with inbox.connect(prefix="streamsched") as connection:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(connection.lost, 3)


async def test_a_shortened_or_forgotten_session_shows_in_log_notices_and_metrics(tmp_path, caplog):
    def grant(body):
        return b"\x90" + bytes([3 + (n := body.count(b"streamsched/"))]) + body[:3] + b"\1" * n

    an_hour = b"\0\0\5\x11" + (3600).to_bytes(4)
    async with (
        Scripted(an_hour, {SUBSCRIBE: grant, 0x32: confirm, 0x33: confirm}) as broker,
        serve(Settings(broker=broker.url, data=tmp_path, http="127.0.0.1:0")) as service,
        aiohttp.ClientSession() as web,
    ):

        async def metrics():
            async with web.get(service.dashboard_url + "metrics") as answer:
                lines = (await answer.text()).splitlines()
            pairs = (line.removeprefix("streamsched_").split() for line in lines if line[0] != "#")
            return {name: float(value) for name, value in pairs}

        shown = await metrics()
        assert (shown["broker_session_expiry_seconds"], shown["notices"]) == (3600, 1)
        assert shown["broker_session_lost_timestamp_seconds"] == 0
        broker.say(b"\xe0\1\x8b")  # it shuts down, and comes back with no session
        async with asyncio.timeout(60):
            while not (shown := await metrics())["broker_session_lost_timestamp_seconds"]:
                await asyncio.sleep(0.1)
        assert (await metrics())["notices"] == 2
    assert caplog.text.count("broker.session_expires") == 1
    assert caplog.text.count("broker.session_lost") == 1


def test_the_embedded_broker_is_refused_in_one_line_on_a_loop_like_windows(tmp_path):
    program = """
import asyncio, sys
from streamsched.cli import main, process, serve
del asyncio.SelectorEventLoop._make_subprocess_transport
process.sys = type("sys", (), {**vars(sys), "platform": "win32"})
sys.exit(main(["serve", "--listen", "127.0.0.1:0", "--http", "off"]))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, line.endswith(b"give --broker")) == (2, True)
