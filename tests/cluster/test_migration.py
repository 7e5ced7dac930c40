"""Moving a single node's data into a cluster."""

import asyncio
import shutil
import subprocess
import sys

import pytest

from streamsched.cluster import migration
from streamsched.cluster.journal import JetStreamJournal
from streamsched.cluster.nats_client import ClusterError
from streamsched.embedded import embedded_broker
from streamsched.service import load_settings
from streamsched.settings.broker import BrokerSettings
from tests.support.cluster import Cluster
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LANES = """
[lanes.belt]
clock = "manual"
[lanes.radio]
[templates."arm-*"]
clock = "manual"
"""


async def migrate(single, cluster, *flags, config=True):
    command = [sys.executable, "-m", "streamsched", "migrate", "--cluster", cluster.url, *flags]
    command += ["--data", single.data, "--broker", cluster.broker_url]
    command += ["--config", single.folder / "streamsched.toml"] if config else []
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)


def ids(messages):
    return [each["id"] for each in messages]


async def test_everything_moves_though_the_first_try_fails(tmp_path, mosquitto, monkeypatch):
    single = ServiceProcess(tmp_path / "single", LANES, mosquitto.url)
    with Cluster(tmp_path, LANES, mosquitto.url) as cluster:
        async with tapped(mosquitto.url) as tap, single:
            await tap.ask("belt", {"id": "done", "deadline": 1}, {"op": "advance", "to": 1})
            await tap.ask("belt", {"id": "pending", "deadline": 3})
            await tap.ask("arm-1", {"op": "recur", "id": "tick", "period": 2, "deadline_in": 2})
            await tap.ask("radio", {"op": "pause"}, channel="control")
            assert "another streamsched is using" in (await migrate(single, cluster)).stderr
            await single.stop()
            await tap.send("belt", {"id": "at-the-broker", "deadline": 4})
            assert "--config" in (await migrate(single, cluster, config=False)).stderr
            shutil.copytree(single.folder, tmp_path / "copy")
            (tmp_path / "copy/data/migration-id").unlink()

            append = JetStreamJournal.append

            async def append_wrongly(journal, record):
                return await append(journal, record.replace(b'"pending"', b'"garbled"'))

            monkeypatch.setattr(JetStreamJournal, "append", append_wrongly)
            flags = {"cluster": cluster.url, "broker": mosquitto.url, "data": single.data}
            settings = load_settings(single.folder / "streamsched.toml", node="main", **flags)
            with pytest.raises(ClusterError, match="does not read back"):
                await migration.migrate(settings)
            early = cluster.node("a")
            early.spawn()
            assert await early.exit_code() == 2
            assert "migration into this cluster is not finished" in early.log

            moved = await migrate(single, cluster)
            assert "moved and verified 3 lanes" in moved.stdout, moved.stderr
            await tap.send("belt", {"id": "after", "deadline": 5})
            await cluster.start("a", "b")
            assert "already in this cluster" in (await migrate(single, cluster)).stdout
            other = await migrate(ServiceProcess(tmp_path / "copy"), cluster)
            assert (other.returncode, "never overwritten" in other.stderr) == (2, True)

            results = await tap.ask(
                "belt", {"id": "done", "deadline": 9}, {"op": "advance", "to": 9}
            )
            assert results[0]["status"] == "duplicate"
            dispatches = await tap.wait("belt", "dispatch", 4)
            assert ids(dispatches) == ["done", "pending", "at-the-broker", "after"]
            assert [each["seq"] for each in dispatches] == [1, 2, 3, 4]
            assert {each["seq"] for each in tap.on("belt", "receipts")} == {1, 2, 3, 4, 5}
            await tap.ask("arm-1", {"op": "advance", "to": 4})
            assert {each["recurring"] for each in await tap.wait("arm-1", "dispatch", 2)} == {
                "tick"
            }
            await until(lambda: tap.on("radio", "status")[-1]["node"] != "main")
            assert tap.on("radio", "status")[-1]["paused"]


async def test_jobs_left_in_the_embedded_broker_move_too(tmp_path, mosquitto):
    single = ServiceProcess(tmp_path / "single", LANES)
    async with single:
        await single.stop()
    stored = single.data / "broker"
    async with (
        embedded_broker(
            BrokerSettings(listen="127.0.0.1:0"), stored, max_message_bytes=2**20
        ) as broker,
        tapped(broker.broker) as tap,
    ):
        await tap.send("belt", {"id": "left", "deadline": 3})
    with Cluster(tmp_path, LANES, mosquitto.url) as cluster:
        moved = await migrate(single, cluster)
        assert "1 messages were taken from the broker" in moved.stdout, moved.stderr
        await cluster.start("a")
        async with tapped(mosquitto.url) as tap:
            await tap.ask("belt", {"op": "advance", "to": 1})
            assert ids(await tap.wait("belt", "dispatch")) == ["left"]
