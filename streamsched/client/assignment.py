"""A job as a handler sees it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from streamsched.client.answer import Answer
from streamsched.client.errors import ClientError
from streamsched.client.fields import Cost
from streamsched.client.real_cost import real_cost
from streamsched.client.retry_after import RetryAfter
from streamsched.protocol.messages import Dispatch
from streamsched.protocol.requests import RealCost


@dataclass(slots=True, eq=False)
class Handling:
    """What changes about a job while a worker has it."""

    # This is called with the first answer, or with None if the job's loop is left without one.
    settle: Callable[[Answer | None], Awaitable[None]] | None = None
    cancelled: bool = False
    # The task to cancel with the job. It is set only while an async handler is running.
    task: asyncio.Task[object] | None = None
    cost: RealCost | None = None  # as reported

    async def answer(self, answer: Answer) -> None:
        settle, self.settle = self.settle, None
        if settle is not None:
            await settle(answer if self.cost is None else answer._replace(cost=self.cost))

    async def abandon(self) -> None:
        """On an ordinary lane, the job may still be answered after this."""
        if self.settle is not None:
            await self.settle(None)


class Assignment(Dispatch):
    """A dispatch in a worker's hands. Only its first answer counts."""

    # A slot costs far less for each job than a pydantic private attribute does.
    __slots__ = ("_handling",)
    if TYPE_CHECKING:
        _handling: Handling

    @property
    def stale(self) -> bool:
        """Whether its deadline has passed, by this machine's clock on a wall lane."""
        return self.late or (self.deadline is not None and datetime.now(UTC) >= self.deadline)

    @property
    def cancelled(self) -> bool:
        """Whether the job is no longer wanted. A handler on a thread should check this."""
        return hasattr(self, "_handling") and self._handling.cancelled

    def report_cost(self, cost: Cost) -> None:
        """Say what the job really cost. This goes with its answer, whatever that is."""
        checked = real_cost(self, cost)
        if hasattr(self, "_handling"):
            if self._handling.settle is None:
                raise ClientError("cost: the job has been answered; report its cost before that")
            self._handling.cost = checked

    async def done(self, result: object = None) -> None:
        await self._answer(Answer("done", result))

    async def fail(self, detail: str | RetryAfter | None = None, *, final: bool = False) -> None:
        """Report that the job failed.

        A lane with answers retries it while it can, unless the failure is `final`. A `RetryAfter`
        says when to retry.
        """
        await self._answer(Answer("failed", None, detail, final))

    async def _answer(self, answer: Answer) -> None:
        # A job that a user has built, to test a handler, has no one to answer.
        if hasattr(self, "_handling"):
            await self._handling.answer(answer)
