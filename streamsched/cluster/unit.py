"""Runs one unit of ownership: a journal subject, an MQTT session, and the lanes that live there."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from streamsched import log
from streamsched.broker import BrokerRefused
from streamsched.cluster.bucket import Bucket
from streamsched.cluster.journal import JetStreamJournal
from streamsched.cluster.nats_client import NatsClient, Unavailable, WriteConflict
from streamsched.cluster.records import LANE
from streamsched.cluster.redelivery import rewind_session
from streamsched.errors import StreamschedError
from streamsched.node.runner import Runner, Session
from streamsched.node.state import NodeState, client_id
from streamsched.protocol.topics import Topics
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.cluster import mqtt_listeners
from streamsched.settings.service import Settings

_RETRY_S = 0.5
_RETRY_REFUSED_S = 30.0


def cluster_broker(settings: Settings) -> BrokerSettings:
    """The configured broker, or else the NATS servers, with the cluster's certificates."""
    if settings.broker:
        return settings
    keys = ("ca_file", "cert_file", "key_file")
    files = {key: getattr(settings, f"cluster_{key}") for key in keys}
    return settings.model_copy(update={"broker": mqtt_listeners(settings), **files})


def session_of(unit: str, settings: Settings, broker: BrokerSettings) -> Session:
    """A unit's MQTT session. No node's name starts with "_", so its client id is no node's."""
    lane = unit.removeprefix(LANE) if unit.startswith(LANE) else "+"
    name = "_" + unit.replace(".", "_")
    return Session(broker, client_id(settings, name), Topics(settings.prefix).inbound(lane))


class Unit:
    """Runs from its creation until `stop` or `abandon`. After a failure it reloads the journal."""

    def __init__(
        self,
        name: str,
        state: NodeState,
        broker: BrokerSettings,
        nats: NatsClient,
        bucket: Bucket,
        leased: Callable[[], bool],
    ) -> None:
        self.name = name
        self.runner: Runner | None = None
        self.trouble: str | None = None
        self.refused = False  # this node cannot run what is stored, though another might
        self._state = state
        self._session = session_of(name, state.settings, broker)
        self._nats = nats
        self._bucket = bucket
        self._leased = leased
        self._abandoned = False
        self._stopping = asyncio.Event()
        self.task = asyncio.create_task(self._work())

    @property
    def ready(self) -> bool:
        return self.runner is not None and self.runner.ready.is_set()

    def stop(self) -> None:
        """Stop after finishing the messages that have already been received."""
        self._stopping.set()
        if self.runner:
            self.runner.stop()
        else:
            self.abandon()

    def abandon(self) -> None:
        """Let go of the journal and the MQTT session now."""
        if not self._abandoned:
            self._abandoned = True
            self._stopping.set()
            self.task.cancel()

    async def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._run()
            except StreamschedError as error:
                if isinstance(error, BrokerRefused) and not self._state.started.is_set():
                    raise
                self.refused = not isinstance(error, Unavailable | WriteConflict | BrokerRefused)
                if str(error) != self.trouble:
                    report = log.error if self.refused else log.warning
                    report("cluster.unit_failed", unit=self.name, cause=error)
                self.trouble = str(error)
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_REFUSED_S if self.refused else _RETRY_S):
                    await self._stopping.wait()

    async def _run(self) -> None:
        state, started = self._state, time.monotonic()
        journal = JetStreamJournal(self._nats, state.settings.prefix, self.name, self._entitled)
        settings = state.settings
        runner = await Runner.recover(
            settings, journal, self._session, state.timings, self._owns, self._entitled
        )
        await rewind_session(self._nats, self._session)
        if state.settings is not settings:  # They were reloaded during the recovery.
            runner.reload(state.settings)
        seconds = round(time.monotonic() - started, 3)
        log.info("cluster.unit_taken", unit=self.name, bytes=runner.store.bytes, seconds=seconds)
        self.trouble, self.refused = None, False
        self.runner = state.runners[self.name] = runner
        try:
            await self.runner.run()
        finally:
            self.runner = None
            del state.runners[self.name]

    def _entitled(self) -> bool:
        return not self._abandoned and self._leased()

    def _owns(self, lane: str) -> bool:
        return self._bucket.layout.holds(self.name, lane)
