"""A broker that says only what a test tells it to, and keeps the packets that it is sent."""

import asyncio
from contextlib import suppress

from streamsched.broker import packets

CONNECT, SUBSCRIBE, UNSUBSCRIBE, PINGREQ, DISCONNECT = 0x10, 0x82, 0xA2, 0xC0, 0xE0


def publish(mid, payload=b"", flags=0x02, topic="t"):
    """An MQTT 3.1.1 PUBLISH with those DUP, QoS and RETAIN flags."""
    packet = packets.encode_publish(packets.topic_field(topic), mid, payload, False, b"")
    return bytes([0x30 | flags]) + packet[1:]


def confirm(body):
    """The PUBACK for a QoS 1 PUBLISH."""
    at = 2 + int.from_bytes(body[:2])
    return b"\x40\2" + body[at : at + 2]


class Scripted:
    """`answers[first_byte](body)` gives the bytes to answer with, or None to hang up."""

    def __init__(self, connack=b"\0\0", answers=()):
        self.heard = []
        self.answers = {
            CONNECT: lambda _: bytes([0x20, len(connack)]) + connack,
            SUBSCRIBE: lambda body: b"\x90\4" + body[:2] + b"\1\1",
            PINGREQ: lambda _: b"\xd0\0",
            DISCONNECT: lambda _: None,
            **dict(answers),
        }
        self._talks = []

    def bodies(self, first_byte):
        return [body for first, body in self.heard if first == first_byte]

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._talk, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await asyncio.gather(*self._talks)

    async def _talk(self, reader, writer):
        self._talks.append(asyncio.current_task())
        self.say = writer.write
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                header = await reader.readexactly(2)
                while header[-1] >= 0x80:
                    header += await reader.readexactly(1)
                body = await reader.readexactly(packets.read_length(header, 1)[0])
                self.heard.append((header[0], body))
                if (answer := self.answers.get(header[0], lambda _: b"")(body)) is None:
                    break
                writer.write(answer)
        writer.close()
