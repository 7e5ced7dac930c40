"""Framing, however the bytes are cut."""

import asyncio
import socket
from contextlib import suppress

from hypothesis import given
from hypothesis import strategies as st

from streamsched.broker import Incoming, packets
from streamsched.broker.wire import Wire
from tests.support.waiting import until


async def test_packets_that_arrive_a_byte_at_a_time():
    sent = [Incoming("é", bytes(size), False, 1, size + 1) for size in (0, 120, 121, 16_400)]
    field = packets.topic_field("é")
    data = b"".join(packets.encode_publish(field, m.mid, m.payload, False, b"\0") for m in sent)
    received, errors = [], []
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        wire = Wire(
            near,
            lambda *packet: received.append(packets.decode_publish(*packet, True)),
            errors.append,
        )
        for byte in data:
            far.send(bytes([byte]))
            await asyncio.sleep(0)
        await until(lambda: len(received) == len(sent))
        wire.stop()
    assert (received, errors) == (sent, [])


def test_properties_are_skipped():
    body = b"\0\1t" + b"\0\7" + b"\2\1\1" + b"payload"
    assert packets.decode_publish(0x33, body, True) == Incoming("t", b"payload", True, 1, 7)


@given(st.integers(0x30, 0x3F), st.binary(), st.booleans())
def test_any_bytes_are_a_message_or_malformed(first_byte, body, v5):
    with suppress(packets.MalformedPacket):
        assert body.endswith(packets.decode_publish(first_byte, body, v5).payload)
