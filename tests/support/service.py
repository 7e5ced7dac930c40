"""A real `streamsched serve` process, and a plain MQTT client that talks to it."""

import json
import os
import secrets
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path

from streamsched.broker import connect
from streamsched.settings.broker import BrokerSettings
from tests.support.brokers import free_port
from tests.support.waiting import until


class ServiceProcess:
    """Keeps its folder across restarts. With no `broker_url` it runs the embedded broker."""

    def __init__(self, folder, config="", broker_url=None, *, flags=(), env=None, launcher=()):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data = self.folder / "data"
        self.config = config
        self.flags = list(flags)
        self.env = env or {}
        self.launcher = list(launcher)
        self.url = broker_url or f"mqtt://127.0.0.1:{free_port()}"
        self._where = ["--broker", self.url] if broker_url else ["--listen", self.url[7:]]
        self.process = None

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        return (self.folder / "stderr").read_text()

    @property
    def is_ready(self):
        return "ready" in (self.folder / "stdout").read_text()

    def spawn(self):
        config = self.folder / "streamsched.toml"
        config.write_text(self.config)
        command = [*self.launcher, sys.executable, "-m", "streamsched", "serve", *self._where]
        command += ["--config", config, "--data", self.data, "--http", "off", *self.flags]
        with (self.folder / "stdout").open("w") as out, (self.folder / "stderr").open("a") as err:
            self.process = subprocess.Popen(
                command, stdout=out, stderr=err, env={**os.environ, **self.env}
            )

    async def start(self):
        self.spawn()
        await self.wait_ready()
        return self

    async def wait_ready(self):
        await until(lambda: self.is_ready or self.process.poll() is not None, timeout=90)
        assert self.is_ready, self.log

    async def exit_code(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode

    async def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return await self.exit_code()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    async def __aenter__(self):
        try:
            return await self.start()
        except BaseException:
            self.kill()
            raise

    async def __aexit__(self, *_):
        self.kill()
        assert "Traceback" not in self.log, self.log


class Tap:
    """Hears all that the service says. `heard[topic]` holds bytes; `on` gives parsed JSON."""

    def __init__(self):
        self.heard = defaultdict(list)
        self.connection = None
        self._parsed = defaultdict(list)
        self._refs = count()
        self._name = secrets.token_hex(4)

    def hear(self, connection, incoming):
        self.heard[incoming.topic].append(incoming.payload)
        connection.ack(incoming)

    def on(self, lane, channel):
        topic = f"streamsched/{lane}/{channel}"
        parsed = self._parsed[topic]
        parsed += [json.loads(body or "null") for body in self.heard[topic][len(parsed) :]]
        return parsed

    def alarms(self, lane, kind):
        return [alarm for alarm in self.on(lane, "alarms") if alarm["type"] == kind]

    async def wait(self, lane, channel, number=1):
        await until(lambda: len(self.on(lane, channel)) >= number, timeout=90)
        return self.on(lane, channel)

    async def send(self, lane, message, channel="jobs", **options):
        body = message if isinstance(message, bytes) else json.dumps(message).encode()
        await self.connection.send(f"streamsched/{lane}/{channel}", body, **options)

    async def ask(self, lane, *items, channel="jobs"):
        """Send the items as one message and return their results."""
        ref, seen = f"{self._name}-{next(self._refs)}", len(self.on(lane, "receipts"))
        await self.send(lane, [{**items[0], "ref": ref}, *items[1:]], channel)

        def answers():
            receipts = [receipt["results"] for receipt in self.on(lane, "receipts")[seen:]]
            return [results for results in receipts if results and results[0].get("ref") == ref]

        await until(answers, timeout=90)
        first, *rest = answers()[0]
        return [{key: value for key, value in first.items() if key != "ref"}, *rest]


@asynccontextmanager
async def tapped(url, *more_filters, **credentials):
    tap = Tap()
    settings = BrokerSettings(broker=url, **credentials)
    async with connect(settings, client_id=f"tap-{tap._name}", on_message=tap.hear) as connection:
        tap.connection = connection
        await connection.subscribe(["streamsched/#", *more_filters])
        yield tap
