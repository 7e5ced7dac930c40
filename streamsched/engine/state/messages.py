"""An MQTT message while the engine has it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamsched.engine.state.job import LiveJob
from streamsched.protocol.mqtt import Properties

# These three stand where other messages have the last level of their topic.
INTAKE = "intake"  # the channel of a plain message that comes in
FEEDBACK = "feedback"  # the channel of a device's reply, or its word that it is online or offline
FORWARD = "forward"  # the channel of a bare payload that goes out
# These stand for all the topics below `dispatch/worker` and below `results`.
WORKER = "worker"
RESULTS = "results"


class Arrival(NamedTuple):
    at_ns: int
    waited_ns: int = 0  # the longest that the message may have been at the broker


class Answer(NamedTuple):
    """What a message's receipt says."""

    results: list[bytes]
    seq: int
    batch: int  # the batch that must be stored before anyone is told


@dataclass(slots=True, eq=False)
class Received:
    topic: str
    body: bytes
    arrived_ns: int
    token: Any  # is handed back when the message may be acknowledged
    waited_ns: int = 0  # the longest that it may have been at the broker
    properties: Properties | None = None
    retained: bool = False
    lane: str = ""
    channel: str = ""
    key: str = ""  # its key in the journal, if it is stored
    safe: bool = False  # whether the next commit will have it, either handled or unread
    steps: Iterator[None] | None = None  # the rest of its reading, once that has begun
    next_step_is_long: bool = False
    uneventful: bool = False  # whether it only renewed leases, so that nothing need be stored
    size: int = 0  # what it counts for in the inbox
    direct: bool = False  # whether it came without the broker, from a sender who awaits `answer`
    answer: Answer | None = None
    is_copy: bool = False  # whether another lane has the message too, and will acknowledge it


@dataclass(slots=True, eq=False)
class Attempt:
    """A wall lane's dispatch. It is never sent twice, so only its job is stored."""

    job: LiveJob
    number: int
    slot: int
    starts_ns: int
    sent_steady_ns: int
    claim: int = 0  # its claim in the lane's meter, until that is settled
    unconfirmed: int = 0  # how many of its messages the broker has yet to confirm


@dataclass(slots=True, eq=False)
class Outgoing:
    lane: str
    channel: str
    topic: str
    body: bytes
    about: dict[str, Any] | None = None  # for a stored dispatch, what an alarm would say of it
    retain: bool = False
    qos: int = 1
    properties: Properties | None = None
    attempt: Attempt | None = None
    key: str = ""  # its key in the journal, if it is stored
    batch: int = 0  # the batch that must be stored before it is sent
    sent_ns: int = 0  # in steady time
    serial: int = 0  # its place among all the messages of the outbox
    refused: bool = False  # whether it is being sent again after a back-off
    hang_ups: int = 0
