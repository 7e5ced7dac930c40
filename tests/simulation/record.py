"""What an observer at the broker writes down. It is all that the checker gets to see.

`at` is true time in nanoseconds, which never steps. `wall` is what the clocks showed.
"""

from dataclasses import dataclass, field

MS = 1_000_000
SECOND = 1000 * MS
FOREVER = 2**62


class Violation(AssertionError):
    pass


@dataclass(eq=False)
class Inbound:
    """A message for the service. Each item has a `ref` of its own."""

    lane: str
    channel: str
    items: list
    body: bytes
    deliveries: list = field(default_factory=list)  # (at, wall) of each
    topic: str | None = None  # of a plain message, which has no items
    sent: int = 0


@dataclass(eq=False)
class Outbound:
    """A message that reached the broker, with the time at which the service wrote it."""

    topic: str
    body: bytes
    at: int
    wall: int


@dataclass
class Trouble:
    kind: str
    start: int
    end: int = FOREVER
    step: int = 0


@dataclass
class LanePlan:
    """A lane as its user configured it. Times are nanoseconds on a wall lane, otherwise slots."""

    name: str
    clock: str
    slot: int
    machines: int
    overload: str
    on_miss: str
    ack_timeout: int | None
    max_attempts: int
    blackouts: list
    recurring: list
    may_be_full: bool
    rates: dict = field(default_factory=dict)  # for each setting, its texts
    ordered: bool = False
    max_unacked: int | None = None
    holds: bool = False  # whether its workers put retries off
    plain_span: int | None = None  # the deadline_in of its intake rule
    latest_only: bool = False

    @property
    def is_slot_lane(self):
        """Whether nothing but slots and deadlines decides who goes."""
        return not (self.rates or self.ordered or self.max_unacked or self.holds)

    @property
    def wall(self):
        return self.clock == "wall"


@dataclass
class Record:
    lanes: dict = field(default_factory=dict)
    inbound: list = field(default_factory=list)
    outbound: list = field(default_factory=list)
    troubles: list = field(default_factory=list)

    def calm(self, start, end):
        return not any(each.start <= end and start <= each.end for each in self.troubles)

    def crashed(self, start, end):
        return any(each.kind == "crash" and start <= each.start <= end for each in self.troubles)

    def steps(self, start=0, end=FOREVER):
        return [each.step for each in self.troubles if each.step and start <= each.start <= end]

    def transcript(self):
        lines = [(0, str(plan)) for plan in self.lanes.values()]
        lines += [(each.start, f"!! {each}") for each in self.troubles]
        lines += [(each.at, f"<- {each.topic} {each.body.decode()}") for each in self.outbound]
        for each in self.inbound:
            text = f"-> {each.lane}/{each.channel} {each.body.decode()}"
            lines += [(at, text) for at, _ in each.deliveries]
        lines.sort(key=lambda line: line[0])
        return "\n".join(f"{at / SECOND:10.4f} {text}" for at, text in lines)
