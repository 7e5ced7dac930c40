"""Runs a loop on asyncio and the system's clock."""

import asyncio
import gc
import time
from collections.abc import Callable, Coroutine
from itertools import groupby
from operator import itemgetter
from typing import Any

from streamsched.broker import Connection, Incoming
from streamsched.protocol.times import SECOND_NS

# Timers ignore steps of the wall clock, so the loop looks at it at least this often.
_LONGEST_WAIT_NS = SECOND_NS // 2
_BUSY_TURN_NS = SECOND_NS // 500


class AsyncioHost:
    """Does nothing until it is given a `turn`, and nothing more once it has failed or is closed."""

    longest_rest_ns: int | None = _LONGEST_WAIT_NS
    now_ns = staticmethod(time.time_ns)
    steady_ns = staticmethod(time.monotonic_ns)

    def __init__(self) -> None:
        self._events = asyncio.get_running_loop()
        self._turn: Callable[[], None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ns = 0
        self._soon = False
        self._write: asyncio.Task[None] | None = None
        self._failure: BaseException | None = None
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}

    def run(self, turn: Callable[[], None]) -> None:
        self._turn = turn
        self.wake_at(0)

    async def close(self) -> None:
        self._turn = None
        for waiter in self._waiters:
            waiter.cancel()
        if self._timer:
            self._timer.cancel()
        if self._write:
            self._write.cancel()
            await asyncio.wait([self._write])

    async def until(self, condition: Callable[[], object], timeout_s: float | None = None) -> None:
        """Wait for a turn after which `condition` holds, or for `close`.

        Raises what the loop failed with.
        """
        if self._failure is None and not condition():
            self._waiters[waiter := self._events.create_future()] = condition
            try:
                await asyncio.wait([waiter], timeout=timeout_s)
            finally:
                del self._waiters[waiter]
        if self._failure is not None:
            raise self._failure

    def sleep(self, length_ns: int) -> None:
        time.sleep(length_ns / SECOND_NS)

    def spin(self, length_ns: int) -> None:
        end_ns = time.perf_counter_ns() + length_ns
        while time.perf_counter_ns() < end_ns:
            pass

    def wake_at(self, at_ns: int | None) -> None:
        if self._soon or self._turn is None:
            return
        if at_ns == 0:
            self._soon = True
            self._events.call_soon(self._take_turn)
            return
        now_ns = time.time_ns()
        at_ns = min(now_ns + _LONGEST_WAIT_NS, at_ns or now_ns + _LONGEST_WAIT_NS)
        if at_ns <= now_ns:
            self.wake_at(0)
        elif self._timer is None or at_ns < self._timer_ns:
            if self._timer:
                self._timer.cancel()
            self._timer_ns = at_ns
            self._timer = self._events.call_later((at_ns - now_ns) / SECOND_NS, self._on_timer)

    def start(self, write: Coroutine[Any, Any, None]) -> None:
        self._write = asyncio.create_task(write)
        self._write.add_done_callback(self._on_written)

    def acknowledge(self, tokens: list[tuple[Connection, Incoming]]) -> None:
        for connection, its_tokens in groupby(tokens, itemgetter(0)):
            connection.ack(*map(itemgetter(1), its_tokens))

    def _on_timer(self) -> None:
        self._timer = None
        if not self._soon:
            self._take_turn()

    def _take_turn(self) -> None:
        self._soon, started_ns = False, time.monotonic_ns()
        try:
            if self._turn:
                self._turn()
        except Exception as error:
            self._fail(error)
        if time.monotonic_ns() - started_ns > _BUSY_TURN_NS and gc.isenabled():
            # Work that frees as many objects as it makes triggers no collection. Young objects
            # would then pile up for one long collection, which could cost a slot.
            gc.collect(1)
        self._wake_waiters()

    def _on_written(self, write: asyncio.Task[None]) -> None:
        if not write.cancelled() and (error := write.exception()):
            self._fail(error)
            self._wake_waiters()

    def _fail(self, error: BaseException) -> None:
        self._failure, self._turn = self._failure or error, None

    def _wake_waiters(self) -> None:
        for waiter, condition in self._waiters.items():
            if not waiter.done() and (self._failure or condition()):
                waiter.set_result(None)
