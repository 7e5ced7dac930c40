"""An open socket on the event loop, read and written in whole MQTT packets, many a system call."""

import asyncio
import ssl
from collections import deque
from collections.abc import Callable
from time import perf_counter
from typing import Protocol

from streamsched.broker.packets import Packet, split

_READ_BYTES = 65_536
_WRITE_BYTES = 65_536
# How long one burst of input may keep timers waiting: a third of what it waited itself, within
# these bounds. Otherwise busy turns would send more than the turns between them can confirm.
_SHORTEST_TURN_S = 0.0003
_LONGEST_TURN_S = 0.0012
_PACKETS_A_BURST = 24
# To be woken for each packet of a thick stream costs more than the packet does, so one of this
# many packets in this time is read at intervals instead, for as long as each read finds some.
_THICK_PACKETS = 100
_THICK_S = 0.05
_READ_INTERVAL_S = 0.001
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Stream(Protocol):
    """A non-blocking socket: plain, TLS or WebSocket."""

    def recv(self, size: int, /) -> bytes: ...
    def send(self, data: bytes | bytearray, /) -> int: ...
    def fileno(self) -> int: ...


class Wire:
    """Bare PUBACKs come many at a time, and may overtake other packets.

    `on_error` hears of the stream's end, and of whatever the other callbacks raise.
    """

    def __init__(
        self,
        stream: Stream,
        on_pubacks: Callable[[list[int]], None],
        on_packet: Callable[[int, bytes], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        self.heard = False
        """Set at every sign of life from the other end; the keepalive clears it."""
        self.crowded = False
        """Set when the line is busy enough to delay an answer; the keepalive clears it."""
        self.closing = False
        """Once set, nothing more is queued."""
        self._loop = asyncio.get_running_loop()
        self._stream = stream
        self._fd = stream.fileno()
        self._decrypted_bytes: Callable[[], int] = getattr(stream, "pending", lambda: 0)
        self._on_pubacks = on_pubacks
        self._on_packet = on_packet
        self._on_error = on_error
        self._input = bytearray()
        self._packets: deque[Packet] = deque()  # split off, and not yet handed over
        self._output = bytearray()
        self._unfinished_write = bytearray()
        self._sent_bytes = 0
        self._when_sent: deque[tuple[int, Callable[[], None]]] = deque()
        self._paused_at: float | None = None
        self._packets_read = 0  # without bare PUBACKs, since `_counted_from`
        self._counted_from = self._thick_until = 0.0
        self._fresh = False  # whether input has come since the last wait
        self._polling = False
        self._flush_due = False
        self._blocked = False
        self._stopped = False
        self._loop.add_reader(self._fd, self._on_readable)

    @property
    def unsent_bytes(self) -> int:
        return len(self._unfinished_write) + len(self._output)

    def when_sent(self, callback: Callable[[], None]) -> None:
        """Call back once the stream has taken all that is written so far."""
        if not self.closing:
            self._when_sent.append((self._sent_bytes + self.unsent_bytes, callback))

    def write(self, packet: bytes | bytearray) -> None:
        """Queue a packet for the next `flush`, or else the loop's next turn."""
        if self.closing:
            return
        self._output += packet
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._flush_queued)

    def flush(self) -> None:
        if self._stopped:
            return
        try:
            while self._unfinished_write or self._output:
                # TLS and WebSockets must be offered the same bytes again after a partial write.
                if not self._unfinished_write:
                    self._unfinished_write = self._output[:_WRITE_BYTES]
                    del self._output[:_WRITE_BYTES]
                sent = self._stream.send(self._unfinished_write)
                if not sent:
                    break
                del self._unfinished_write[:sent]
                self._sent_bytes += sent
                if self._blocked:  # a full buffer drained, so the other end reads
                    self.heard = self.crowded = True
        except _WOULD_BLOCK:
            pass
        except OSError:
            # The reader reports the end, after the broker's last words, which name the cause.
            self._unfinished_write.clear()
            self._output.clear()
            self._when_sent.clear()
        if self._blocked != bool(self._unfinished_write):
            self._blocked = not self._blocked
            if self._blocked:
                self._loop.add_writer(self._fd, self.flush)
            else:
                self._loop.remove_writer(self._fd)
        while self._when_sent and self._when_sent[0][0] <= self._sent_bytes:
            self._when_sent.popleft()[1]()

    def stop(self) -> None:
        """Let go of the stream, which its owner then closes."""
        if not self._stopped:
            self._stopped = True
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)

    def _flush_queued(self) -> None:
        self._flush_due = False
        self.flush()

    def _on_readable(self) -> None:
        if self._paused_at is None:
            self._take_turn()

    def _take_turn(self) -> None:
        now = perf_counter()
        waited, self._paused_at = now - (self._paused_at or now), None
        until = now + max(_SHORTEST_TURN_S, min(waited / 3, _LONGEST_TURN_S))
        try:
            # Nothing more is read while whole packets wait, which bounds the buffer.
            while self._deliver(until):
                if not self._receive():
                    if not self._decrypted_bytes():  # these would never wake the loop
                        self._await_input(now)
                        return
                    break
        except Exception as error:
            self._on_error(error)
        if not self._stopped:
            self._paused_at = perf_counter()
            self._loop.call_soon(self._take_turn)

    def _await_input(self, now: float) -> None:
        if self._packets_read >= _THICK_PACKETS:
            if (now - self._counted_from) * _THICK_PACKETS < _THICK_S * self._packets_read:
                self._thick_until = now + _THICK_S
            self._packets_read, self._counted_from = 0, now
        polling, self._fresh = self._fresh and now < self._thick_until, False
        if polling:
            self._loop.call_later(_READ_INTERVAL_S, self._take_turn)
        if polling != self._polling:
            self._polling = polling
            if polling:
                self._loop.remove_reader(self._fd)
            else:
                self._loop.add_reader(self._fd, self._on_readable)

    def _receive(self) -> bool:
        try:
            data = self._stream.recv(_READ_BYTES)
        except _WOULD_BLOCK:
            return False
        if not data:
            raise EOFError
        self.heard = True  # a long packet may take more than a keepalive to arrive
        self.crowded |= bool(self._input)
        self._input += data
        return True

    def _deliver(self, until: float) -> bool:
        """Hand over the whole packets. False if the turn ended first."""
        waiting = self._packets
        while not self._stopped and perf_counter() < until:
            if waiting:
                self._on_packet(*waiting.popleft())
                continue
            if not self._input:
                return True
            confirmed, others = split(self._input, _PACKETS_A_BURST)
            if not (confirmed or others):
                return True
            self.heard = self._fresh = True
            self._packets_read += len(others)
            waiting += others
            if confirmed:
                self._on_pubacks(confirmed)
        return False
