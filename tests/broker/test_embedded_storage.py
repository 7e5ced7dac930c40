"""What the embedded broker keeps, in each mode of syncing."""

import asyncio
import json
import os
import shutil
import signal
from itertools import count

import pytest

from streamsched.broker import BrokerError
from tests.broker.inbox import Inbox, numbered
from tests.broker.test_embedded import embedded, on_linux, reachable, server_pid
from tests.support.waiting import until


@pytest.mark.parametrize(("settings", "always"), [({}, False), ({"embedded_sync": "always"}, True)])
async def test_the_server_syncs_each_second_unless_told_always(tmp_path, settings, always):
    async with embedded(tmp_path, **settings) as running:
        await Inbox(running).round_trip()
        stored = json.loads(next(tmp_path.rglob("$MQTT_msgs/meta.inf")).read_text())
        assert stored["storage"] == "file"
        assert stored.get("persist_mode", "default") == "default"  # written before it is confirmed
        assert (
            f"sync_interval: {'always' if always else '1s'}\n"
            in (tmp_path / "nats.conf").read_text()
        )


@on_linux
@pytest.mark.parametrize("sync", ["interval", "always"])
async def test_a_kill_in_a_flood_loses_nothing_that_was_confirmed(tmp_path, sync):
    numbers, confirmed = count(), set()

    async def flood(connection):
        while True:
            await connection.send("jobs", payload := b"%d" % next(numbers))
            confirmed.add(payload)
            if len(confirmed) % 300 == 0:
                os.kill(pid, signal.SIGKILL)

    async with embedded(tmp_path, embedded_sync=sync) as settings:
        absent = Inbox(settings)
        async with absent.connect(persistent=True) as connection:
            await connection.subscribe(["jobs"])
        for _ in range(3):
            pid = server_pid()
            async with Inbox(settings).connect() as producer:
                ends = await asyncio.gather(
                    *(flood(producer) for _ in range(100)), return_exceptions=True
                )
            assert all(isinstance(end, BrokerError) for end in ends)
            await reachable(Inbox(settings))
        async with absent.connect(persistent=True):
            await until(lambda: confirmed <= {message.payload for message in absent.messages})
    assert len(confirmed) >= 900


@on_linux
async def test_a_subscription_is_on_disk_once_it_is_granted(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    async with embedded(tmp_path) as settings, Inbox(settings).connect(persistent=True) as client:
        await client.subscribe(["a/jobs", "b/#"])
        definitions = list(tmp_path.rglob("$MQTT_msgs/**/meta.*"))
        assert len(definitions) == 8
        needed = {*definitions, *(path.parent for path in definitions)}
        assert [path for path in needed if path.stat().st_ino not in synced] == []


@pytest.mark.parametrize("damage", ["older messages", "*.blk", "o.dat"])
async def test_new_messages_arrive_after_unsynced_writes_are_lost(tmp_path, damage):
    store, early = tmp_path / "broker", tmp_path / "early"
    async with embedded(store) as settings:
        inbox = Inbox(settings)
        async with inbox.connect(persistent=True) as connection:
            await connection.subscribe(["jobs"])
    shutil.copytree(store, early)
    async with embedded(store) as inbox.settings, inbox.connect(persistent=True) as connection:
        await asyncio.gather(*(connection.send("jobs", job) for job in numbered(0, 20)))
        await inbox.payloads(20)
    if damage == "older messages":  # so the consumer is ahead of its stream
        messages = next(store.rglob("$MQTT_msgs/msgs"))
        shutil.rmtree(messages)
        shutil.copytree(early / messages.relative_to(store), messages)
    else:
        emptied = [path.write_bytes(b"") for path in store.rglob(damage)]
        assert emptied
    async with embedded(store) as inbox.settings, inbox.connect(persistent=True) as connection:
        await connection.subscribe(["jobs"])
        await asyncio.gather(*(connection.send("jobs", job) for job in numbered(20, 50)))
        await until(lambda: inbox.messages[-1].payload == b"49")
    assert (await inbox.payloads(0))[-30:] == numbered(20, 50)
