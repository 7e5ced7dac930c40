"""One running service as others see it, and the way that a single node runs."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from streamsched.engine.lanes.lane import LiveLane
from streamsched.journal.sqlite import SqliteJournal
from streamsched.node.peers import Peers
from streamsched.node.presence import Presence
from streamsched.node.runner import Runner, Session
from streamsched.node.timings import Timings
from streamsched.protocol.topics import Topics
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.service import Settings


@dataclass(slots=True)
class NodeState:
    settings: Settings
    timings: Timings = field(default_factory=Timings)
    # A single node has one runner for all its lanes; a cluster node has one for each that it owns.
    runners: dict[str, Runner] = field(default_factory=dict)
    # In a cluster, the node that owns each lane, including lanes that are not here.
    owners: dict[str, str] = field(default_factory=dict)
    # In a cluster, the way to ask another node, and what answers when another node asks.
    peers: Peers | None = None
    answer_peer: Callable[[bytes], Awaitable[bytes]] | None = None
    # Why the node cannot take jobs, apart from a broker that is away.
    problem: str | None = "starting"
    _notices: list[str] = field(default_factory=list)
    started: asyncio.Event = field(default_factory=asyncio.Event)
    stopping: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def notices(self) -> list[str]:
        """What is worth an operator's look, though the node still takes jobs."""
        of_broker = (line for each in self.runners.values() for line in each.notices.lines())
        of_lanes = (line for each in self.runners.values() for line in each.engine.notices())
        return [*dict.fromkeys(of_broker), *of_lanes, *self._notices]

    @notices.setter
    def notices(self, lines: list[str]) -> None:
        """Replace those that are not about the broker or a lane."""
        self._notices = lines

    @property
    def connected(self) -> bool:
        return self.started.is_set() and all(each.connected for each in self.runners.values())

    @property
    def ready(self) -> bool:
        return self.problem is None and self.connected

    def runner_of(self, lane: str) -> Runner | None:
        """The runner that takes this lane's messages, if it is on this node."""
        return self.runners.get(self.peers.unit_of(lane) if self.peers else "")

    def reload(self, settings: Settings) -> list[str]:
        """Run with these settings from now on. Returns the lanes that cannot follow, and why."""
        self.settings = settings
        return [lane for each in self.runners.values() for lane in each.reload(settings)]

    def lanes(self) -> dict[str, LiveLane]:
        found: dict[str, LiveLane] = {}
        for runner in self.runners.values():
            found |= runner.engine.lanes.open
        return found


def client_id(settings: Settings, name: str) -> str:
    return f"{settings.prefix.replace('/', '_')}_{name}"


async def run_alone(state: NodeState, broker: BrokerSettings, journal: SqliteJournal) -> None:
    """Run every lane until `state.stopping` is set."""
    settings, topics = state.settings, Topics(state.settings.prefix)
    session = Session(
        broker,
        client_id(settings, settings.node),
        topics.inbound(),
        Presence(topics, settings.node),
        look_for_rivals=bool(settings.broker) and not settings.single_session,
    )
    runner = state.runners[""] = await Runner.recover(settings, journal, session, state.timings)
    state.problem = None

    async def announce() -> None:
        await runner.ready.wait()
        state.started.set()

    async def relay_stop() -> None:
        await state.stopping.wait()
        runner.stop()

    helpers = [asyncio.create_task(announce()), asyncio.create_task(relay_stop())]
    try:
        await runner.run()
    finally:
        for helper in helpers:
            helper.cancel()
