"""An MQTT message while the engine has it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from streamsched.engine.job import Job
from streamsched.protocol.mqtt import Properties


@dataclass(slots=True, eq=False)
class Received:
    topic: str
    body: bytes
    arrived_ns: int
    token: Any  # given back once the broker may be told that this is safe
    waited_ns: int = 0  # the longest that it may have been at the broker
    properties: Properties | None = None
    lane: str = ""
    channel: str = ""
    key: str = ""  # in the journal; empty if not stored
    safe: bool = False  # handled or stored, as of the next commit
    steps: Iterator[None] | None = None  # the reading of it, once begun
    next_step_is_long: bool = False
    size: int = 0  # what it counts for in the inbox


@dataclass(slots=True, eq=False)
class Attempt:
    """A wall lane's dispatch. It is never sent twice, so it is not stored; its job is."""

    job: Job
    number: int
    slot: int
    starts_ns: int
    unconfirmed: int = 0
    charge: int | None = None  # its entry in the lane's meter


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
    key: str = ""  # in the journal; empty if not stored
    batch: int = 0  # whose commit it waits for
    sent_ns: int = 0
    hang_ups: int = 0
