"""Three real NATS servers on the shipped config, and real schedulers on them.

with Cluster(folder, "[lanes.radio]") as cluster:    # or Cluster(folder, lanes, mosquitto.url)
    a, b = await cluster.start("a", "b")
    ...                                              # MQTT clients use cluster.broker_url
"""

import asyncio
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from streamsched.cluster.bucket import Bucket
from streamsched.cluster.journal import stream_name
from streamsched.cluster.nats_client import Unavailable, open_nats
from streamsched.embedded import nats_server
from streamsched.settings.cluster import ClusterSettings
from tests.support.brokers import CONFIG, free_port, is_listening
from tests.support.service import ServiceProcess


class NatsServer:
    """Only ports and paths differ from config/cluster, apart from `edit` of each file's text."""

    def __init__(self, folder, name):
        self.name = name
        self.folder = Path(folder) / name
        self.folder.mkdir(parents=True)
        self.port, self.route_port, self.mqtt_port = free_port(), free_port(), free_port()
        self.process = None

    def configure(self, peers, config, edit, env):
        ports = {4222: self.port, 6222: self.route_port, 1883: self.mqtt_port, 8883: self.mqtt_port}
        for name in ("server.conf", config):
            text = (CONFIG / "cluster" / name).read_text()
            text = re.sub(r"port: (\d+)", lambda found: f"port: {ports[int(found[1])]}", text)
            text = text.replace("/etc/nats", str(self.folder.parent))
            (self.folder / name).write_text(edit(text))
        routes = json.dumps([f"nats://127.0.0.1:{peer.route_port}" for peer in peers])
        self._env = {"NATS_NAME": self.name, "NATS_HOST": "127.0.0.1", "NATS_ROUTES": routes, **env}
        self._config = config

    def start(self):
        command = nats_server.dying_with_parent(nats_server.find_binary(), "--config", self._config)
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                command, cwd=self.folder, env=os.environ | self._env, stdout=log, stderr=log
            )
        deadline = time.monotonic() + 60
        while not is_listening(self.port):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError((self.folder / "log").read_text())
            time.sleep(0.01)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()


class Cluster:
    """With no `broker_url`, the schedulers use the servers' own MQTT listeners."""

    def __init__(
        self, folder, lanes="", broker_url=None, *, config="nats.conf", edit=str, env=None
    ):
        self.folder = Path(folder)
        self.lanes = lanes
        self.servers = [NatsServer(folder, f"nats-{number}") for number in (1, 2, 3)]
        for server in self.servers:
            peers = [each for each in self.servers if each is not server]
            server.configure(peers, config, edit, env or {})
        nats, mqtt = ("tls", "mqtts") if "secure" in config else ("nats", "mqtt")
        self.url = ",".join(f"{nats}://127.0.0.1:{each.port}" for each in self.servers)
        listeners = ",".join(f"{mqtt}://127.0.0.1:{each.mqtt_port}" for each in self.servers)
        self.broker_url = broker_url or listeners
        self.nodes = {}
        self._everyone = []

    def node(self, name, lanes=None, *, url=None, broker_url=None, flags=(), env=None):
        """A scheduler that has not been started, with an empty folder of its own."""
        self.nodes[name] = node = ServiceProcess(
            self.folder / f"{name}-{len(self._everyone)}",
            self.lanes if lanes is None else lanes,
            broker_url or self.broker_url,
            flags=["--cluster", url or self.url, "--node", name, *flags],
            env=env,
        )
        self._everyone.append(node)
        return node

    async def start(self, *names, **options):
        nodes = [self.node(name, **options) for name in names]
        return await asyncio.gather(*(node.start() for node in nodes))

    def destroy(self, name):
        """`kill -9` a scheduler, and delete all that it had on disk."""
        node = self.nodes.pop(name)
        node.kill()
        self._everyone.remove(node)
        assert "Traceback" not in node.log, node.log
        shutil.rmtree(node.folder)
        self._everyone.append(None)

    def client(self):
        return open_nats(ClusterSettings(cluster=self.url))

    async def ask(self, question, timeout=60):
        """Await `question(client)` again and again, until its answer is true."""
        async with asyncio.timeout(timeout), self.client() as client:
            while True:
                with suppress(Unavailable):
                    if answer := await question(client):
                        return answer
                await asyncio.sleep(0.1)

    async def holders(self, wanted=bool):
        """The node that holds each unit, once all are held and `wanted` accepts that."""

        async def look(client):
            bucket = Bucket(client, "streamsched")
            await bucket.refresh()
            held = {unit: claim.node for unit, claim in bucket.claims().items()}
            return len(held) == len(bucket.layout.units()) and wanted(held) and held

        return await self.ask(look)

    async def journal(self):
        return await self.ask(
            lambda client: client.api(f"STREAM.INFO.{stream_name('streamsched')}")
        )

    async def leader(self):
        """The server that leads the journal's stream."""
        while not (name := (await self.journal())["cluster"].get("leader")):
            await asyncio.sleep(0.1)
        return next(server for server in self.servers if server.name == name)

    def __enter__(self):
        try:
            for server in self.servers:
                server.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        nodes = [node for node in self._everyone if node and node.process]
        for each in (*nodes, *self.servers):
            each.kill()
        for node in nodes:
            assert "Traceback" not in node.log, node.log
