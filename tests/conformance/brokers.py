"""Other people's brokers, as they come, each on free loopback ports with its data in a folder."""

import subprocess
import sys
from pathlib import Path

import pytest

from streamsched.embedded import nats_server
from tests.support.brokers import _Broker, find_program, free_port, is_listening
from tests.support.packages import from_npm, from_pypi

AEDES = "aedes@1.2.0"
AMQTT = "amqtt==0.12.1"
_RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")  # the one on PATH changes user

_AEDES_SCRIPT = """
import {createServer} from "node:net";
import {Aedes} from "aedes";
const broker = await Aedes.createBroker();
createServer({noDelay: true}, broker.handle).listen(Number(process.argv[2]), "127.0.0.1");
"""
_AMQTT_SCRIPT = """
import asyncio, sys
from amqtt.broker import Broker

async def main():
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": False}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()

asyncio.run(main())
"""


class Aedes(_Broker):
    name = "aedes"

    def __init__(self, cache):
        self._package = from_npm(cache, AEDES)
        super().__init__()

    def _command(self):
        (self.folder / "broker.mjs").write_text(_AEDES_SCRIPT)
        if not (modules := self.folder / "node_modules").exists():
            modules.symlink_to(self._package / "node_modules")
        return [find_program("node"), "broker.mjs", str(self.port)]


class Amqtt(_Broker):
    name = "amqtt"

    def __init__(self, cache):
        self._package = from_pypi(cache, AMQTT)
        super().__init__()
        # Where it allows anonymous clients, it keeps nothing for any session.
        self.url = f"mqtt://anyone@127.0.0.1:{self.port}"

    def _command(self):
        path = f"PYTHONPATH={self._package}"
        return [find_program("env"), path, sys.executable, "-c", _AMQTT_SCRIPT, str(self.port)]


class RabbitMq(_Broker):
    """With a port mapper of its own, since the one it would start listens everywhere and stays."""

    name = "rabbitmq"

    def __init__(self, cache=None):
        if not _RABBITMQ.exists():
            pytest.skip("rabbitmq-server is not installed")
        super().__init__()
        self._mapper_port = free_port()
        self._mapper = None

    def start(self):
        mapper = [find_program("epmd"), "-port", str(self._mapper_port), "-address", "127.0.0.1"]
        self._mapper = subprocess.Popen(
            nats_server.dying_with_parent(*mapper), stderr=subprocess.DEVNULL
        )
        while not is_listening(self._mapper_port):
            assert self._mapper.poll() is None
        super().start()

    def kill(self):
        super().kill()
        if self._mapper is not None:
            self._mapper.kill()
            self._mapper.wait()

    def _command(self):
        folder = self.folder
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
        )
        erlang = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +S 1:1 +sbwt none"
        variables = {
            "HOME": folder,
            "ERL_EPMD_PORT": self._mapper_port,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_FLAGS": erlang,
            "RABBITMQ_ALLOW_INPUT": "true",  # the script then becomes the server, by exec
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-noinput",
            "RABBITMQ_NODENAME": f"test{self.port}@localhost",
            "RABBITMQ_DIST_PORT": free_port(),
            "RABBITMQ_CONF_ENV_FILE": folder / "no-env.conf",
            "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
            "RABBITMQ_MNESIA_BASE": folder / "data",
            "RABBITMQ_LOG_BASE": folder,
            "RABBITMQ_LOGS": "-",
        }
        settings = [f"{name}={value}" for name, value in variables.items()]
        return [find_program("env"), *settings, str(_RABBITMQ)]
