"""A lane's MQTT session for discovery. It is connected while the lane runs on this node.

Its last will marks the lane as offline. The broker keeps the session, so an entity that the bridge
removes while the service is down is still removed.
"""

import asyncio
from collections import deque
from collections.abc import Coroutine
from itertools import islice
from typing import Any

from streamsched import log
from streamsched.broker import BrokerError, BrokerRefused, Connection, Incoming, backoff, connect
from streamsched.embedded.server_log import USE_MOSQUITTO
from streamsched.engine.lanes.lane import LiveLane
from streamsched.home_assistant.lane_device import LaneDevice, state_of
from streamsched.home_assistant.repeater import Repeater
from streamsched.node.state import NodeState, client_id
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.home_assistant import HomeAssistant

_ONLINE, _OFFLINE = b"online", b"offline"
# Home Assistant drops commands for an unavailable entity, so a brief restart is not announced.
_RESTART_S = 5
_LOOK_S = 0.25
_STATE_INTERVAL_S = 1.0
_MESSAGES_A_STEP = 16
_MESSAGE_OVERHEAD_BYTES = 512


async def run_discovery(state: NodeState, broker: BrokerSettings) -> None:
    """Serve each lane that has `home_assistant`, until `state.stopping` is set."""
    settings = state.settings
    sessions = [
        _Session(state, broker, name, lane.home_assistant).run()
        for name, lane in settings.lanes.items()
        if lane.home_assistant
    ]
    if sessions and not (settings.broker or settings.cluster):
        hint = f"Home Assistant needs MQTT 5 from 2027.1, which this one lacks; {USE_MOSQUITTO}"
        log.warning("discovery.embedded_broker", hint=hint)
    await _until_one_ends(state.stopping.wait(), *sessions)


class _Session:
    def __init__(
        self, state: NodeState, broker: BrokerSettings, lane: str, home: HomeAssistant
    ) -> None:
        self._state = state
        self._broker = broker
        self._home = home
        self._device = LaneDevice(state.settings.prefix, lane)
        self._repeater = Repeater(state.settings, lane, home)
        self._status_topic = f"{home.discovery_to}/status"
        self._unread: deque[Incoming] = deque()
        self._unread_bytes = 0
        self._has_unread = asyncio.Event()
        self._must_announce = asyncio.Event()
        self._delays = backoff()
        self._reported: str | None = None

    async def run(self) -> None:
        while True:
            while self._lane() is None:
                await asyncio.sleep(_LOOK_S / 5)
            try:
                await self._serve()
            except BrokerError as error:
                if str(error) != self._reported:
                    self._reported = str(error)
                    log.warning("discovery.unavailable", lane=self._device.lane, cause=error)
            await asyncio.sleep(next(self._delays))

    def _lane(self) -> LiveLane | None:
        """The lane, if this node runs it and it can be reached."""
        runners = (each for each in self._state.runners.values() if each.connected)
        lanes = (each.engine.lanes.open.get(self._device.lane) for each in runners)
        return next((lane for lane in lanes if lane is not None), None)

    async def _serve(self) -> None:
        self._unread.clear()
        self._unread_bytes = 0
        self._must_announce.set()
        async with connect(
            self._broker,
            client_id=client_id(self._state.settings, f"_discovery_{self._device.lane}"),
            on_message=self._on_message,
            persistent=True,
            will=(self._device.availability_topic, _OFFLINE),
            will_delay_s=_RESTART_S,
        ) as connection:
            parts = self._announce(connection), self._read(connection), self._report(connection)
            await _until_one_ends(*parts)
            # Leaving like this makes the broker publish the will, before any successor's "online".
            connection.abort(BrokerError("the lane has stopped on this node"))

    async def _announce(self, connection: Connection) -> None:
        """Announce all on connecting, and again whenever Home Assistant starts."""
        await connection.subscribe([self._status_topic, self._device.availability_topic])
        while True:
            await self._must_announce.wait()
            self._must_announce.clear()
            await connection.send(self._device.availability_topic, _ONLINE, retain=True)
            await self._send(connection, *self._device.announcement(self._home.discovery_to))
            # Each subscription replays the retained announcements. Mosquitto's default queue holds
            # too few of them at QoS 1, but only that QoS is kept while the service is away.
            await connection.subscribe(self._repeater.filters, qos=0)
            await connection.subscribe(self._repeater.filters, qos=1)
            if self._reported != "":
                log.info("discovery.connected", lane=self._device.lane)
            self._delays, self._reported = backoff(), ""

    async def _report(self, connection: Connection) -> None:
        """Publish the lane's state when it changes. Returns once the lane has left."""
        said, loop, due = None, asyncio.get_running_loop(), 0.0
        while (lane := self._lane()) is not None:
            if loop.time() >= due and (state := state_of(lane.view())) != said:
                connection.publish(self._device.state_topic, said := state, retain=True, qos=0)
                due = loop.time() + _STATE_INTERVAL_S
            await asyncio.wait([connection.lost], timeout=_LOOK_S)
            if connection.lost.done():
                raise connection.lost.result()

    def _on_message(self, connection: Connection, incoming: Incoming) -> None:
        self._unread.append(incoming)
        self._unread_bytes += _size(incoming)
        self._has_unread.set()
        if self._unread_bytes > self._state.settings.limits.max_incoming_bytes:
            connection.abort(BrokerError("the waiting announcements exceed max_incoming_bytes"))

    async def _read(self, connection: Connection) -> None:
        while True:
            await self._has_unread.wait()
            batch = list(islice(self._unread, _MESSAGES_A_STEP))
            await asyncio.gather(*(self._take(connection, each) for each in batch))
            connection.ack(*batch)
            for _ in batch:
                self._unread_bytes -= _size(self._unread.popleft())
            if not self._unread:
                self._has_unread.clear()

    async def _take(self, connection: Connection, incoming: Incoming) -> None:
        topic, payload = incoming.topic, incoming.payload
        if topic == self._device.availability_topic:
            if payload != _ONLINE:  # In a cluster, the will of the lane's last node may come late.
                await connection.send(topic, _ONLINE, retain=True)
        elif topic == self._status_topic:
            if self._repeater.filters and not incoming.retained:
                # Some bridges expect Home Assistant's birth message under their own prefix.
                relayed = f"{self._home.discovery_from}/status"
                await self._send(connection, relayed, payload, retain=False)
            if payload == _ONLINE and not incoming.retained:
                self._must_announce.set()
        elif repeated := self._repeater.repeat(topic, payload):
            await self._send(connection, *repeated)

    async def _send(
        self, connection: Connection, topic: str, payload: bytes, *, retain: bool = True
    ) -> None:
        try:
            await connection.send(topic, payload, retain=retain)
        except BrokerRefused as error:
            self._repeater.warn("discovery.refused", topic, str(error))


def _size(incoming: Incoming) -> int:
    return len(incoming.topic) + len(incoming.payload) + _MESSAGE_OVERHEAD_BYTES


async def _until_one_ends(*work: Coroutine[Any, Any, Any]) -> None:
    """Run these together, cancel the rest when one ends, and raise what that one raised."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
