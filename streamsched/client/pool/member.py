"""The part of a pool worker that runs on the user's event loop. It owns the link's thread."""

import asyncio
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from streamsched import log
from streamsched.client.answer import Answer, UnfitResult
from streamsched.client.assignment import Assignment
from streamsched.client.errors import ClientError
from streamsched.client.handlers import interrupt
from streamsched.client.pool.handshake import LaneKind
from streamsched.client.pool.held_jobs import RETURNED, Finished, HeldJob, steady_s
from streamsched.client.pool.link import LinkEvents, PoolLink
from streamsched.client.readers import IdleReaders
from streamsched.client.session import ClientContext
from streamsched.protocol.requests import MAX_CAPACITY

_PREFIX_LENGTH = 100
_ABANDONED = Answer("failed", cause="its worker stopped before it had answered")


class PoolMember:
    def __init__(
        self,
        context: ClientContext,
        lane: str,
        name: str | None,
        readers: IdleReaders,
        on_kind: Callable[[LaneKind], None],
    ) -> None:
        context.require_open()
        self._context = context
        self._readers = readers
        self._on_kind = on_kind
        self._loop = asyncio.get_running_loop()
        self._link_loop = asyncio.SelectorEventLoop()
        self._name = f"{(name or 'worker')[:_PREFIX_LENGTH]}-{secrets.token_hex(8)}"
        events = LinkEvents(
            partial(self._tell_user, self._learn),
            self._announce_jobs,
            partial(self._tell_user, interrupt),
        )
        # The link's sessions belong to another loop, so the client must not close them itself.
        self._link = PoolLink(
            ClientContext(context.settings, context.timeout_s), lane, self._name, events
        )
        self._capacity = 0
        self.closed = False
        self._update_is_due = self._wake_is_due = False
        self._failure: Exception | None = None
        self._closing = asyncio.Event()  # on the link's loop
        self._ended = asyncio.Event()
        context.sessions.add(self)
        threading.Thread(target=self._run_thread, name="streamsched-pool", daemon=True).start()

    def offer(self, capacity: int) -> None:
        if capacity != self._capacity:
            self._capacity = capacity
            self._update_soon()

    def take(self) -> Assignment | None:
        """The next job, which must be started at once."""
        if self._failure is not None:
            raise self._failure
        jobs = self._link.jobs
        while held := jobs.next_unstarted():
            handling = held.job._handling
            if not handling.cancelled and steady_s() <= held.start_by_s:
                handling.settle = partial(self._settle, held)
                return held.job
            jobs.finished.append(Finished(held, RETURNED))
            self._update_soon()
        if self._link.stalled:
            self._tell_link(self._link.resume)
        return None

    def end(self) -> None:
        """Start to leave the pool. `close` also waits until that is done."""
        if not self.closed:
            self.closed = True
            self._tell_link(self._closing.set)
            self._readers.wake_all()

    async def close(self) -> None:
        self.end()
        await self._ended.wait()

    async def _settle(self, held: HeldJob, answer: Answer | None) -> None:
        held.job._handling.settle = None
        if self.closed:
            if answer is None:
                return
            raise ClientError("the worker is closed; answer a job before leaving its loop")
        answer = answer or _ABANDONED._replace(cost=held.job._handling.cost)
        limits = self._context.settings.limits
        try:
            members = answer.members(limits, self._link.max_result_bytes)
        except UnfitResult as error:
            log.warning("worker.failed", id=held.job.id, cause=error, final=True)
            answer = Answer("failed", cause=str(error), final=True, cost=answer.cost)
            members = answer.members(limits, 0)
        self._link.jobs.finished.append(Finished(held, members, answer.ends_job))
        self._update_soon()

    def _update_soon(self) -> None:
        """Wake the link once for each turn of this loop, however many jobs finish in it."""
        if not self._update_is_due:
            self._update_is_due = True
            self._loop.call_soon(self._update)

    def _update(self) -> None:
        self._update_is_due = False
        if not self.closed:
            self._tell_link(partial(self._link.offer, self._capacity))

    def _learn(self, kind: LaneKind) -> None:
        if self.closed:
            return
        if kind is LaneKind.POOL:
            log.info("worker.in_pool", worker=self._name)
            if self._capacity > MAX_CAPACITY:
                detail = f"a pool gives one worker at most {MAX_CAPACITY} jobs at once"
                log.warning("worker.capacity_limited", concurrency=self._capacity, detail=detail)
        self._on_kind(kind)

    def _wake(self) -> None:
        self._wake_is_due = False
        # A stalled link has no jobs, but needs to hear from a reader that is free.
        self._readers.wake(len(self._link.jobs.unstarted) or int(self._link.stalled))

    def _note_end(self, failure: Exception | None) -> None:
        self._failure = failure
        self._context.sessions.discard(self)
        self._ended.set()
        self._readers.wake_all()

    def _tell_link(self, callback: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # Its loop has closed, and `_note_end` says why.
            self._link_loop.call_soon_threadsafe(callback)

    # The rest runs on the link's thread.

    def _tell_user(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The user's loop has closed, so no one is left to tell.
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _announce_jobs(self) -> None:
        if not self._wake_is_due:
            self._wake_is_due = True
            self._tell_user(self._wake)

    def _run_thread(self) -> None:
        failure = None
        try:
            with asyncio.Runner(loop_factory=lambda: self._link_loop) as runner:
                runner.run(self._run_link())
        except Exception as error:
            failure = error
        finally:
            self._tell_user(self._note_end, failure)

    async def _run_link(self) -> None:
        running = asyncio.create_task(self._link.run())
        running.add_done_callback(lambda _: self._closing.set())
        await self._closing.wait()
        if not running.done():
            await self._link.leave()
            running.cancel()
        with suppress(asyncio.CancelledError):
            await running
