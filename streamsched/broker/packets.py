"""The two MQTT packets that carry all the traffic, PUBLISH and PUBACK, as bytes. No I/O.

The layouts are those of MQTT 3.1.1 and 5, sections 2.2, 3.3 and 3.4. paho handles the rest.
"""

import re
from functools import lru_cache
from typing import NamedTuple

PUBLISH = 0x30
PUBACK = 0x40
REDELIVERED = 0x08  # the DUP flag of a PUBLISH
PINGREQ_PACKET = b"\xc0\x00"
MAX_PACKET_BYTES = 268_435_455
_PUBLISH_QOS_1 = 0x32
_MAX_TOPIC_BYTES = 65_535

# A broker hangs up on wildcards, and may on control characters and Unicode non-characters.
_NON_CHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_NOT_IN_TOPIC = re.compile(f"[+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NON_CHARACTERS}]")


class Incoming(NamedTuple):
    """A message from the broker. `retained` marks one replayed on subscribing."""

    topic: str
    payload: bytes
    retained: bool
    qos: int
    mid: int


class MalformedPacket(Exception):
    """Bytes that are not MQTT."""


def read_length(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """The variable-length integer at `at`, and the place after it. IndexError if cut short."""
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    raise MalformedPacket


def _length(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


@lru_cache(maxsize=4096)
def topic_field(topic: str) -> bytes | None:
    """A topic as it stands in a packet, or None if nothing can be published to it."""
    if not topic or _NOT_IN_TOPIC.search(topic):
        return None
    encoded = topic.encode()
    return len(encoded).to_bytes(2) + encoded if len(encoded) <= _MAX_TOPIC_BYTES else None


@lru_cache(maxsize=4096)
def _publish_header(body_bytes: int, retain: bool) -> bytes:
    return bytes([_PUBLISH_QOS_1 | retain]) + _length(body_bytes)


def encode_publish(topic: bytes, mid: int, payload: bytes, retain: bool, v5: bool) -> bytes:
    """A QoS 1 PUBLISH to a `topic_field`."""
    mid_field = mid.to_bytes(2) + b"\0" if v5 else mid.to_bytes(2)  # 5 adds empty properties
    header = _publish_header(len(topic) + len(mid_field) + len(payload), retain)
    return b"".join((header, topic, mid_field, payload))


def decode_publish(first_byte: int, body: bytes, v5: bool) -> Incoming:
    qos = first_byte >> 1 & 3
    mid = 0
    try:
        at = 2 + (body[0] << 8 | body[1])
        topic = body[2:at].decode(errors="replace")
        if qos:
            mid = body[at] << 8 | body[at + 1]
            at += 2
        if v5:
            properties_bytes, at = read_length(body, at) if body[at] else (0, at + 1)
            at += properties_bytes
    except IndexError:
        raise MalformedPacket from None
    if at > len(body) or qos > 1:  # nothing here subscribes at QoS 2
        raise MalformedPacket
    return Incoming(topic, body[at:], first_byte & 1 == 1, qos, mid)


def encode_puback(mid: int) -> bytes:
    return b"\x40\x02" + mid.to_bytes(2)


def decode_puback(body: bytes) -> tuple[int, int]:
    """The message id and the reason code, which MQTT 3.1.1 leaves out."""
    if len(body) < 2:
        raise MalformedPacket
    return body[0] << 8 | body[1], body[2] if len(body) > 2 else 0
