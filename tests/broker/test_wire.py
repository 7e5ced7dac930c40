"""Framing, however the bytes are cut."""

import asyncio
import socket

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
