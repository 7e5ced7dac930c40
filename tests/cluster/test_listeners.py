"""The NATS servers as the broker too: their version, their replicas, and the order of messages."""

import asyncio
import json
import re
from collections import Counter
from contextlib import asynccontextmanager

import pytest

from streamsched.cluster import node as cluster_node
from streamsched.cluster.nats_client import ClusterError, NatsClient, Unavailable, open_nats
from streamsched.node.state import NodeState
from streamsched.service import Settings
from streamsched.settings.cluster import ClusterSettings
from tests.cluster.load import CONFIG, under_load
from tests.support.brokers import Proxy
from tests.support.cluster import Cluster
from tests.support.service import tapped
from tests.support.waiting import until


@asynccontextmanager
async def node_in_process(cluster, broker_url=None):
    where = {"cluster": cluster.url, "broker": broker_url or cluster.broker_url}
    state = NodeState(Settings(node="a", lanes={"belt": {"clock": "manual"}}, **where))
    running = asyncio.create_task(cluster_node.run_cluster(state, state.settings))
    try:
        await until(lambda: state.ready or running.done(), timeout=90)
        yield state
    finally:
        state.stopping.set()
        await running


@pytest.mark.parametrize("version", ["2.9.10", "2.10.26"])
async def test_a_server_that_is_too_old_is_refused_by_name(version):
    async def greet(reader, writer):
        writer.write(
            b"INFO %s\r\n" % json.dumps({"version": version, "max_payload": 1024}).encode()
        )
        await reader.readuntil(b"PING\r\n")
        writer.write(b"PONG\r\n")
        await reader.read()
        writer.close()
        left.set()

    left = asyncio.Event()
    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        settings = ClusterSettings(cluster=f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with open_nats(settings) as nats:
            cause = rf"nats-server {version.rpartition('.')[0]}, .* needs 2\.11 or newer"
            with pytest.raises(ClusterError, match=cause):
                await nats.api("INFO")
        await left.wait()


@pytest.mark.slow
async def test_the_shipped_files_outlast_the_server_that_leads_the_messages(tmp_path):
    with Cluster(tmp_path, CONFIG) as cluster:
        (node,) = await cluster.start("a")
        async with under_load(cluster.broker_url):
            stream = await cluster.ask(lambda nats: nats.api("STREAM.INFO.$MQTT_msgs"))
            assert stream["config"]["num_replicas"] == 3
            next(s for s in cluster.servers if s.name == stream["cluster"]["leader"]).kill()
        assert "too_few_replicas" not in node.log


@pytest.mark.slow
async def test_too_few_replicas_are_reported_until_they_are_raised(tmp_path, caplog):
    with Cluster(tmp_path, edit=lambda text: text.replace("stream_replicas: 3", "")) as cluster:
        async with node_in_process(cluster) as state:
            (notice,) = await until(lambda: state.notices)
            assert caplog.text.count("cluster.too_few_replicas") == 1
            for name in re.findall(r"\$MQTT_\w+", notice):

                async def raise_replicas(nats, name=name):
                    config = (await nats.api(f"STREAM.INFO.{name}"))["config"]
                    config["num_replicas"] = 3
                    return await nats.api(f"STREAM.UPDATE.{name}", slow=True, **config)

                await cluster.ask(raise_replicas)
            await until(lambda: not state.notices, timeout=60)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["a reconnection", "a lapse of the lease"])
async def test_order_is_kept_though_the_session_is_slow_to_answer(tmp_path, monkeypatch, fault):
    """After an outage the journal can have a leader seconds before a subscription has one."""
    api, asked, down = NatsClient.api, Counter(), set()

    async def leaderless(self, call, **request):
        asked[call] += 1
        if call.startswith(tuple(down)):
            raise Unavailable("no leader")
        return await api(self, call, **request)

    async def no_quorum(self, *arguments):
        if "writes" in down:
            raise Unavailable("no quorum")
        return await put(self, *arguments)

    put = NatsClient.put
    monkeypatch.setattr(NatsClient, "api", leaderless)
    monkeypatch.setattr(NatsClient, "put", no_quorum)
    never_repeat = lambda text: text.replace('ack_wait: "10s"', 'ack_wait: "10m"')  # noqa: E731
    with (
        Cluster(tmp_path, edit=never_repeat) as cluster,
        Proxy(cluster.servers[0].mqtt_port) as proxy,
    ):
        async with node_in_process(cluster, proxy.url) as state, tapped(cluster.broker_url) as tap:
            await until(lambda: asked["STREAM.INFO.$MQTT_out"])  # it knows its broker
            proxy.silence()
            for number in range(10):  # delivered, but never received
                await tap.send("belt", {"id": number, "deadline": 100})
            down.add("CONSUMER.")
            if fault == "a lapse of the lease":
                down.add("writes")
                await until(lambda: not state.runners)
                down.remove("writes")
            proxy.cut()
            await until(lambda: not state.ready)
            proxy.restore()
            for number in range(10, 20):
                await tap.send("belt", {"id": number, "deadline": 100})
            asked.clear()
            await until(
                lambda: asked["CONSUMER.NAMES.$MQTT_msgs"] > 20 or tap.on("belt", "receipts")
            )
            down.clear()
            await until(lambda: len(ids := answered(tap)) == 20 or ids[:1] not in ([], ["0"]), 60)
            assert answered(tap) == [str(number) for number in range(20)]


def answered(tap):
    return list(dict.fromkeys(each["results"][0]["id"] for each in tap.on("belt", "receipts")))
