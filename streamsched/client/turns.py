"""Turns: a lane's dispatches as permission to act, for code that wants only the limits."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from typing import Any

from pydantic import PrivateAttr

from streamsched import log
from streamsched.client.errors import ClientError, JobError
from streamsched.client.exchange import Exchange
from streamsched.client.fields import Cost
from streamsched.client.real_cost import real_cost
from streamsched.client.waiting import AwaitedJobs
from streamsched.errors import StreamschedError
from streamsched.protocol.messages import Dispatch, Status
from streamsched.protocol.requests import RealCost
from streamsched.protocol.times import SECOND_NS
from streamsched.text import printable

_MOST_DELAY_S = 0.25
_MOST_TRIES = 5
_MOST_LANES = 1000
_PARTING_S = 2.0
_DETAIL_LENGTH = 200

_AskStatus = Callable[[], Awaitable[Status]]


class Turn(Dispatch):
    """The dispatch that lets the block of a `turn` run."""

    _cost: RealCost | None = PrivateAttr(None)
    _has_ended: bool = PrivateAttr(False)

    def report_cost(self, cost: Cost) -> None:
        """Say what the turn really cost. This goes with its answer, however the block ends."""
        if self._has_ended:
            raise ClientError("cost: the turn has ended; report its cost inside the block")
        self._cost = real_cost(self, cost)


class DelayGauge:
    """Tells whether a dispatch was held up on its way, even if the two machines' clocks differ."""

    def __init__(self, status: Status) -> None:
        self._slot_s = (status.slot_ns or 0) / SECOND_NS
        # The least that this machine's clock has been ahead of the time in a message. A status
        # gives the time of the next slot.
        self._least_lag_s = (
            time.time() - status.time.timestamp() + self._slot_s if status.time else 0.0
        )

    def is_fresh(self, dispatch: Dispatch) -> bool:
        if dispatch.time is None:
            return True
        lag_s = time.time() - dispatch.time.timestamp()
        self._least_lag_s = min(self._least_lag_s, lag_s)
        # The service itself may send a dispatch up to half a slot after its time.
        return lag_s - self._least_lag_s <= _MOST_DELAY_S + self._slot_s / 2


class Turns:
    def __init__(self, exchange: Exchange, awaited: AwaitedJobs) -> None:
        self._exchange = exchange
        self._awaited = awaited
        self._gauges: dict[str, asyncio.Task[DelayGauge]] = {}

    @asynccontextmanager
    async def take(
        self, lane: str, job: Mapping[str, Any], ask_status: _AskStatus
    ) -> AsyncIterator[Turn]:
        turn = Turn.model_construct(**dict(await self._wait(lane, job, ask_status)))
        answer: dict[str, Any] = {"id": turn.id, "attempt": turn.attempt, "status": "done"}
        try:
            yield turn
        except BaseException as error:
            # No one would be waiting for another attempt.
            detail = printable(f"{type(error).__name__}: {error}"[:_DETAIL_LENGTH])
            answer.update(status="failed", final=True, detail=detail)
            raise
        finally:
            turn._has_ended = True
            if turn.ack:
                await self._tell(lane, "acks", {**answer, "cost": turn._cost})

    async def _wait(self, lane: str, job: Mapping[str, Any], ask_status: _AskStatus) -> Dispatch:
        """A turn that is lost or held up is not used, as it could start together with others."""
        for _ in range(_MOST_TRIES):
            measuring = self._gauge(lane, ask_status)
            gauge, job_id = await asyncio.shield(measuring), secrets.token_hex(10)
            withdrawal = {"op": "cancel", "id": job_id}
            try:
                receipt, fate = await self._awaited.submit(
                    lane, {**job, "id": job_id}, new_id=True, wants_dispatch=True
                )
            except (asyncio.CancelledError, TimeoutError):
                await self._tell(lane, "jobs", withdrawal)
                raise
            if isinstance(fate, Dispatch):
                if gauge.is_fresh(fate):
                    return fate
            elif fate.state not in ("dispatched", "awaiting_ack", "done"):
                raise JobError(job_id, fate.state or "unknown", fate.reason, fate.detail)
            log.warning("client.turn_unused", lane=lane, cause="its dispatch was lost or held up")
            # A clock may have stepped, or the lane may have become a pool.
            self._forget(lane, measuring)
            await self._tell(lane, "jobs", withdrawal)
            if receipt.deadline_slot is not None:
                deadline = receipt.deadline or receipt.deadline_slot
                job = {**job, "deadline_in": None, "deadline": deadline}
        raise ClientError(
            f"lane {lane}: {_MOST_TRIES} dispatches in a row were lost or held up; check that the "
            "access rules let this client read them, and that nothing blocks the event loop"
        )

    def _gauge(self, lane: str, ask_status: _AskStatus) -> asyncio.Task[DelayGauge]:
        """All the turns of a lane share one request for its status."""

        async def measure() -> DelayGauge:
            if (status := await ask_status()).pool is not None:
                raise ClientError(
                    f"lane {lane} is a pool, whose jobs go only to its workers; "
                    "use `call` here, or take turns on a lane without `pool`"
                )
            return DelayGauge(status)

        def forget_failure(task: asyncio.Task[DelayGauge]) -> None:
            if task.cancelled() or task.exception():
                self._forget(lane, task)

        if lane not in self._gauges:
            if len(self._gauges) >= _MOST_LANES:
                del self._gauges[next(iter(self._gauges))]
            self._gauges[lane] = asyncio.create_task(measure())
            self._gauges[lane].add_done_callback(forget_failure)
        return self._gauges[lane]

    def _forget(self, lane: str, task: asyncio.Task[DelayGauge]) -> None:
        if self._gauges.get(lane) is task:
            del self._gauges[lane]

    async def _tell(self, lane: str, channel: str, item: Mapping[str, Any]) -> None:
        """A failure here must not hide the caller's own outcome, or hold up its cancellation."""
        try:
            async with asyncio.timeout(_PARTING_S):
                await self._exchange.ask(lane, channel, [item])
        except (StreamschedError, TimeoutError) as error:
            cause = str(error) or f"no receipt in {_PARTING_S:g} s"
            log.warning("client.turn_not_ended", lane=lane, id=item["id"], cause=cause)
