"""Nodes that differ, clash or are secured."""

import asyncio
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import trustme
import yaml

from streamsched.cluster.nats_client import ClusterError, open_nats
from streamsched.embedded.nats_server import find_binary
from streamsched.node.state import NodeState
from streamsched.service import Settings, load_settings
from streamsched.settings.cluster import ClusterSettings
from tests.support.brokers import CONFIG, Proxy
from tests.support.cluster import Cluster
from tests.support.service import tapped
from tests.support.waiting import until

MANUAL = 'clock = "manual"\n'
JOB = {"id": "j", "deadline": 5}
RUN = {"op": "advance", "to": 1}


@pytest.fixture
def cluster(tmp_path, mosquitto):
    with Cluster(tmp_path, f"[lanes.belt]\n{MANUAL}", mosquitto.url) as running:
        yield running


@pytest.mark.slow
async def test_every_node_knows_the_owners_and_the_disagreements(cluster):
    from streamsched.cluster.node import run_cluster

    await cluster.start("a", lanes=f'[lanes.belt]\n{MANUAL}[templates."arm-*"]\n{MANUAL}')
    where = {"cluster": cluster.url, "broker": cluster.broker_url}
    state = NodeState(Settings(node="b", lanes={"belt": {"machines": 2}}, **where))
    running = asyncio.create_task(run_cluster(state, state.settings))
    try:
        async with tapped(cluster.broker_url) as tap:
            await tap.ask("arm-1", JOB)
        await until(lambda: state.ready and state.owners == {"belt": "a", "arm-1": "a"})
        assert not state.runners
        assert state.notices == [
            "nodes have different settings for arm-*: a against b (not set)",
            "nodes have different settings for belt: a against b",
        ]
        for server in cluster.servers:
            server.kill()
        await until(lambda: (state.problem or "").startswith("no lease"))
    finally:
        state.stopping.set()
        await running


@pytest.mark.slow
async def test_a_node_waits_for_servers_that_are_not_up_and_can_be_stopped(tmp_path, mosquitto):
    node = Cluster(tmp_path, "", mosquitto.url).node("a")
    node.spawn()
    try:
        await until(lambda: "waiting for the cluster" in node.log)
        assert not node.is_ready
        assert await node.stop() == 0
    finally:
        node.kill()


@pytest.mark.slow
async def test_a_second_node_of_one_name_is_refused_but_a_successor_is_not(cluster):
    (first,) = await cluster.start("a")
    second = cluster.node("a")
    second.spawn()
    assert await second.exit_code() == 2
    assert "another node named a is running" in second.log
    async with tapped(cluster.broker_url) as tap:
        assert (await tap.ask("belt", JOB))[0]["status"] == "accepted"
        first.kill()
        await cluster.start("a")
        assert (await tap.ask("belt", JOB))[0]["status"] == "duplicate"
        assert (await tap.ask("nowhere", JOB))[0]["reason"] == "unknown_lane"
        assert len(tap.on("nowhere", "receipts")) == 1


@pytest.mark.slow
async def test_a_rolling_change_between_named_lanes_and_templates_strands_nothing(cluster):
    before = f'cluster_shards = 2\n[lanes.belt-1]\n{MANUAL}[templates."arm-*"]\n{MANUAL}'
    after = (
        f'cluster_shards = 3\n[lanes.arm-1]\n{MANUAL}machines = 2\n[templates."belt-*"]\n{MANUAL}'
    )
    (a,) = await cluster.start("a", lanes=before)
    async with tapped(cluster.broker_url) as tap:
        for lane in ("belt-1", "arm-1"):
            await tap.ask(lane, JOB)
        (b,) = await cluster.start("b", lanes=after)
        await until(lambda: all("settings_differ lane=arm-1" in node.log for node in (a, b)))
        assert "cluster.shards_fixed kept=2 ignored=3" in b.log
        assert await a.stop() == 0
        for lane in ("belt-1", "arm-1"):
            await tap.ask(lane, RUN)
            assert [each["id"] for each in await tap.wait(lane, "dispatch")] == ["j"]
        assert "cluster.settings_agree" in b.log


@pytest.mark.slow
async def test_a_removed_lane_with_jobs_is_reported_and_waits_for_its_settings(cluster):
    (a,) = await cluster.start("a")
    async with tapped(cluster.broker_url) as tap:
        await tap.ask("belt", JOB)
        await a.stop()
        (b,) = await cluster.start("b", lanes=f"[lanes.other]\n{MANUAL}")
        assert "lane belt is no longer in the settings, but still holds 1 pending" in b.log
        assert (await tap.ask("other", JOB))[0]["status"] == "accepted"
        await cluster.start("a")
        await tap.ask("belt", RUN)
        assert [each["id"] for each in await tap.wait("belt", "dispatch")] == ["j"]


@pytest.mark.slow
async def test_a_node_that_cannot_reach_the_broker_gives_its_lanes_up(cluster, mosquitto):
    with Proxy(mosquitto.port) as proxy:
        await cluster.start("a", broker_url=proxy.url)
        await cluster.start("b")
        assert (await cluster.holders())["lane.belt"] == "a"
        proxy.cut()
        async with tapped(cluster.broker_url) as tap:
            assert (await tap.ask("belt", JOB))[0]["status"] == "accepted"


@pytest.mark.slow
async def test_jobs_sent_to_a_frozen_owner_keep_their_order_on_nats_listeners(tmp_path):
    late = lambda text: text.replace('ack_wait: "10s"', 'ack_wait: "10m"')  # noqa: E731
    with Cluster(tmp_path, f"[lanes.belt]\n{MANUAL}", edit=late) as cluster:
        (a,) = await cluster.start("a")
        await cluster.start("b")
        async with tapped(cluster.broker_url) as tap:
            a.process.send_signal(signal.SIGSTOP)
            for number in range(20):
                await tap.send("belt", {"id": str(number), "deadline": 100})
            receipts = await tap.wait("belt", "receipts", 20)
        assert [each["results"][0]["id"] for each in receipts] == [str(n) for n in range(20)]


@pytest.mark.slow
async def test_tls_and_passwords_on_the_shipped_files(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    issued.private_key_pem.write_to_path(tmp_path / "server.key")
    (tmp_path / "password").write_text("swordfish\n")
    secrets = {"NATS_SCHEDULER_PASSWORD": "swordfish", "NATS_MQTT_PASSWORD": "marlin"}
    lanes = (CONFIG / "cluster/streamsched.toml").read_text()
    signed_in = {
        "cluster_username": "scheduler",
        "cluster_password_file": tmp_path / "password",
        "cluster_ca_file": ca,
    }
    mqtt = {"username": "mqtt", "password": "marlin", "ca_file": ca}
    env = {f"STREAMSCHED_{key.upper()}": str(value) for key, value in (signed_in | mqtt).items()}
    with Cluster(tmp_path, lanes, config="nats-secure.conf", env=secrets) as cluster:
        (a,) = await cluster.start("a", env=env)
        async with tapped(cluster.broker_url, **mqtt) as tap:
            await tap.ask("lamp-1", {"id": "on", "deadline_in": "5m"})
            assert (await tap.wait("lamp-1", "dispatch"))[0]["id"] == "on"
        assert "swordfish" not in a.log
        for wrong, cause in [
            ({"cluster_password_file": None, "cluster_password": "x"}, "refused the credentials"),
            ({"cluster_ca_file": tmp_path / "other.pem"}, "certificate is not trusted"),
            ({"cluster_password_file": tmp_path / "absent"}, "cannot read cluster_password_file"),
        ]:
            async with open_nats(
                ClusterSettings(cluster=cluster.url, **signed_in | wrong)
            ) as client:
                with pytest.raises(ClusterError, match=cause):
                    await client.api("INFO")


@pytest.mark.slow
async def test_the_shipped_files_keep_mqtt_clients_from_the_journal_and_leases(tmp_path):
    with Cluster(tmp_path) as cluster:
        await cluster.start("a")
        async with tapped(cluster.broker_url) as tap:
            for topic in (
                "$STREAMSCHED/streamsched/lane/default",
                "$KV/streamsched_cluster/layout",
            ):
                with suppress(TimeoutError):
                    await asyncio.wait_for(tap.connection.send(topic, b"stray"), 1)
            result = await tap.ask("default", {"id": "j", "deadline_in": "5m"})
        assert result[0]["status"] == "accepted"
        assert await cluster.holders() == {"lane.default": "a", "shard.0": "a"}


def test_the_compose_profile_matches_the_shipped_files():
    compose = yaml.safe_load((CONFIG.parent / "docker-compose.yml").read_text())
    services = {k: v for k, v in compose["services"].items() if v.get("profiles") == ["cluster"]}
    servers = {name: each for name, each in services.items() if "image" in each}
    for name, server in servers.items():
        assert server["environment"]["NATS_NAME"] == name
        assert yaml.safe_load(server["environment"]["NATS_ROUTES"]) == [
            f"nats://{peer}:6222" for peer in servers
        ]
        check = [find_binary(), "-t", "--config", CONFIG / "cluster/nats.conf"]
        subprocess.run(check, env=server["environment"], check=True)
    names = []
    for name, service in services.items():
        words = service["command"].split()
        config = CONFIG / Path(words[words.index("--config") + 1]).relative_to("/etc/streamsched")
        assert config.is_file()
        if name not in servers:
            settings = load_settings(config, node=words[words.index("--node") + 1])
            assert settings.cluster == tuple(f"nats://{peer}:4222" for peer in servers)
            names.append(settings.node)
    assert (len(servers), len(set(names))) == (3, 2)
