"""The client: one method for each thing that can be asked of a lane."""

import asyncio
import copy
import secrets
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, Unpack

from pydantic import TypeAdapter

from streamsched.client.errors import ClientError, JobError, NoAnswer
from streamsched.client.exchange import Exchange
from streamsched.client.feed import Feed
from streamsched.client.fields import (
    AmendFields,
    CallFields,
    ConnectionFields,
    Cost,
    GroupFields,
    Hold,
    Instant,
    JobFields,
    ListedState,
    Rates,
    RecurringFields,
    Span,
    TurnFields,
)
from streamsched.client.overview import Overview, Survey
from streamsched.client.packing import jobs_a_page
from streamsched.client.session import ClientContext
from streamsched.client.turns import Turn, Turns
from streamsched.client.waiting import AwaitedJobs
from streamsched.client.worker import Worker
from streamsched.protocol.messages import Alarm, ListedJob, Result, Status
from streamsched.protocol.requests import KeptState
from streamsched.protocol.topics import check_name
from streamsched.settings.loading import load_settings

_ALARM: TypeAdapter[Alarm] = TypeAdapter(Alarm)
_OBJECT = TypeAdapter(dict[str, Any])


class Client:
    """Talks to one lane. It connects when first needed, and again whenever it is cut off.

    Arguments beat `STREAMSCHED_*` variables, which beat the `config` file. A request that gets
    no answer for `timeout` seconds raises `NoAnswer`; with None it waits for ever.
    """

    def __init__(
        self,
        broker: str | Sequence[str] | None = None,
        *,
        lane: str = "default",
        timeout: float | None = 10.0,
        config: str | Path | None = None,
        **settings: Unpack[ConnectionFields],
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise ClientError("timeout: must be more than 0 seconds")
        self._lane = checked_name("lane", lane)
        self._context = ClientContext(load_settings(config, broker=broker, **settings), timeout)
        self._exchange = Exchange(self._context)
        self._awaited = AwaitedJobs(self._context, self._exchange)
        self._turns = Turns(self._exchange, self._awaited)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Disconnect, which also ends every feed and worker."""
        self._context.closed = True
        await self._awaited.close()
        await self._exchange.close()
        await asyncio.gather(*(session.close() for session in self._context.sessions))

    def for_lane(self, lane: str) -> Self:
        """A client for another lane, which shares this one's connection and closes with it."""
        other = copy.copy(self)
        other._lane = checked_name("lane", lane)
        return other

    async def submit(self, **job: Unpack[JobFields]) -> Result:
        return (await self.submit_many([job]))[0]

    async def submit_many(self, jobs: Iterable[JobFields | Mapping[str, Any]]) -> list[Result]:
        """Send jobs in order, and return a result for each."""
        return await self._exchange.ask(self._lane, "jobs", map(_safe_to_repeat, jobs))

    async def call(self, /, **job: Unpack[CallFields]) -> Any:
        """Submit a job, wait until it ends, and return its result. Raise `JobError` if it has none.

        `timeout` bounds only the submission. If the caller is cancelled, the job goes on.
        """
        if "reply_to" in job:
            raise ClientError("reply_to: `call` sets its own; use `submit` to give another")
        item = _safe_to_repeat(job)
        _, end = await self._awaited.submit(self._lane, item, new_id=job.get("id") is None)
        assert isinstance(end, Result)
        if end.state not in ("done", "dispatched"):
            raise JobError(item["id"], end.state or "unknown", end.reason, end.detail)
        if end.result_dropped:
            detail = "its result is no longer remembered; see max_remembered_result_bytes"
            raise JobError(item["id"], end.state, "result_dropped", detail)
        return end.result

    def turn(self, **job: Unpack[TurnFields]) -> AbstractAsyncContextManager[Turn]:
        """In `async with`, wait until the lane's limits allow one more job, and run the block.

        It raises `JobError` if the turn is refused or missed. The lane must not be a pool.
        """
        if unknown := sorted(job.keys() - TurnFields.__annotations__.keys()):
            raise ClientError(f"{unknown[0]}: a turn takes {', '.join(TurnFields.__annotations__)}")
        return self._turns.take(self._lane, job, self.status)

    async def check(self, **job: Unpack[JobFields]) -> Result:
        """Ask whether a job `fits`, and change nothing."""
        return await self._ask("jobs", op="check", **job)

    async def cancel(
        self, id: str | None = None, *, key: str | None = None, group: str | None = None
    ) -> Result:
        """Withdraw a job, a recurring job, or the jobs of a key or a group.

        Cancelling a job that is already cancelled also gives `ok`.
        """
        result = await self._ask("jobs", op="cancel", id=id, key=key, group=group)
        # The request may have been sent twice. If the first copy worked, the answer to the second
        # must not look like a failure.
        if result.state == "cancelled":
            return Result(status="ok", id=result.id, state=result.state)
        return result

    async def cancel_all(self) -> Result:
        """Withdraw every job, and count them in `cancelled`. Recurring jobs go on."""
        return await self._ask("control", op="cancel_all")

    async def jobs(
        self, *, state: ListedState | None = None, page_size: int = 500
    ) -> AsyncIterator[ListedJob]:
        """The jobs that have not ended, or those in one `state`, fetched a page at a time."""
        after: int | None = 0
        while after is not None:
            page, after = await self._page(state=state, after=after, page_size=page_size)
            for job in page:
                yield job

    async def retry(
        self,
        id: str | None = None,
        *,
        state: KeptState | None = None,
        deadline: Instant | None = None,
        deadline_in: Span | None = None,
    ) -> Result:
        """Submit a kept job again as it was, or all the kept jobs in a `state`."""
        times = {"deadline": deadline, "deadline_in": deadline_in}
        return await self._ask("jobs", op="retry", id=id, state=state, **times)

    async def amend(self, id: str, **changes: Unpack[AmendFields]) -> Result:
        return await self._ask("jobs", op="amend", id=id, **changes)

    async def lookup(self, id: str) -> Result:
        return await self._ask("jobs", op="lookup", id=id)

    async def advance(self, to: int) -> Result:
        """Run every slot before `to`, on a stream or manual lane."""
        return await self._ask("jobs", op="advance", to=to)

    async def recur(
        self, id: str, *, period: Span | None = None, **job: Unpack[RecurringFields]
    ) -> Result:
        """Declare a job that is released each `period`, or by `cron`."""
        return await self._ask("jobs", op="recur", id=id, period=period, **job)

    async def ack(
        self,
        id: str,
        status: Literal["done", "failed", "returned"] = "done",
        *,
        attempt: int | None = None,
        detail: str | None = None,
        retry_in: Span | None = None,
        hold: Hold | None = None,
        result: Any = None,
        final: bool = False,
        cost: Cost | None = None,
    ) -> Result:
        """Answer a dispatch by its id. A `worker` does this by itself."""
        wishes = {"retry_in": retry_in, "hold": hold, "final": final or None, "cost": cost}
        return await self._ask(
            "acks", id=id, status=status, attempt=attempt, detail=detail, result=result, **wishes
        )

    async def pause(self, *, until: Instant | None = None, resume_in: Span | None = None) -> Result:
        return await self._ask("control", op="pause", until=until, resume_in=resume_in)

    async def resume(self, *, holds: bool = False) -> Result:
        """End a pause, and with `holds` also the holds that workers have asked for."""
        return await self._ask("control", op="resume", holds=holds or None)

    async def configure(
        self,
        *,
        machines: int | None = None,
        slot: Span | None = None,
        rate: Rates | None = None,
        cost_rate: Rates | Mapping[str, Rates] | None = None,
        group_rate: Rates | None = None,
        group_max_unacked: int | None = None,
        groups: Mapping[str, GroupFields] | None = None,
        timezone: str | None = None,
        count_from: Literal["dispatch", "answer"] | None = None,
        prefer: str | Sequence[str] | None = None,
    ) -> Result:
        """Change the lane's settings. An empty list or mapping removes one, and 0 removes a cap."""
        return await self._ask(
            "control",
            op="configure",
            machines=machines,
            slot=slot,
            rate=rate,
            cost_rate=cost_rate,
            group_rate=group_rate,
            group_max_unacked=group_max_unacked,
            groups=groups,
            timezone=timezone,
            count_from=count_from,
            prefer=prefer,
        )

    async def status(self) -> Status:
        """The lane's status, fresh enough to show every request answered before this call."""
        topic = self._context.topics.of(self._lane, "status")
        async with Feed(self._context, [topic], Status.model_validate_json, qos=0) as statuses:
            # Any request makes the lane report again, and this one changes nothing.
            result = await self.check(deadline_in=1)
            if result.reason in ("unknown_lane", "too_many_lanes"):
                raise ClientError(f"lane {self._lane}: {result.detail}")
            with suppress(TimeoutError):
                async with asyncio.timeout(self._context.timeout_s):
                    async for status in statuses:
                        return status
        self._context.require_open()
        raise NoAnswer(f"the service answers, but nothing came on {topic}; check the access rules")

    async def overview(self) -> Overview:
        """Every node and lane. This only reads, and works while the service is offline."""
        return await Survey(self._context, self._lane).run()

    def worker(self, *, machine: int | None = None, name: str | None = None) -> Worker:
        """Make a worker for the lane's dispatches, or for those of one machine.

        With a `name`, the broker keeps dispatches while the worker is away.
        """
        if machine is not None and (type(machine) is not int or machine < 0):
            raise ClientError("machine: must be a whole number, from 0")
        return Worker(self._context, self._lane, machine, _optional_name(name))

    def alarms(self, *, all_lanes: bool = False, name: str | None = None) -> Feed[Alarm]:
        """The lane's alarms. With a `name`, the broker keeps them while the reader is away."""
        topic = self._context.topics.of("+" if all_lanes else self._lane, "alarms")
        return Feed(self._context, [topic], _ALARM.validate_json, name=_optional_name(name))

    def watch(self, *, all_lanes: bool = False) -> Feed[dict[str, Any]]:
        """Follow dispatches and alarms as they were sent, without answering any dispatch."""
        lane = "+" if all_lanes else self._lane
        topic = partial(self._context.topics.of, lane)
        filters = [topic("dispatch"), topic("dispatch/+"), topic("alarms")]
        # Where there are no pools, the broker's access rules may not allow their topics.
        pools = [topic("dispatch/worker/+")]
        # At QoS 1, busy topics would compete for one session's window on nats-server.
        return Feed(self._context, filters, _read_event, qos=0, optional_filters=pools)

    async def _page(
        self, *, state: ListedState | None, after: int, page_size: int
    ) -> tuple[list[ListedJob], int | None]:
        """A page of jobs, and the `after` of the next page if there is one."""
        terms = (await self._exchange.connection()).terms
        limit = min(page_size, jobs_a_page(terms.max_packet_bytes))
        page = await self._ask("jobs", op="list", state=state, after=after, limit=limit)
        if page.jobs is None:
            raise ClientError(f"lane {self._lane}: {page.detail}")
        return page.jobs, page.next

    async def _ask(self, channel: str, /, **item: Any) -> Result:
        return (await self._exchange.ask(self._lane, channel, [_safe_to_repeat(item)]))[0]


def _read_event(payload: bytes) -> dict[str, Any]:
    event = _OBJECT.validate_json(payload)
    if event.get("type") in ("lease", "cancel"):
        raise ValueError("a pool's message to one worker is neither a dispatch nor an alarm")
    return event


def _safe_to_repeat(item: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add an id or a token, so that the service can tell a resent request from a new one."""
    op, fresh = item.get("op"), partial(secrets.token_hex, 10)
    if isinstance(rerun := item.get("rerun"), bool):
        item = {**item, "rerun": fresh() if rerun and op != "check" else None}
    if op == "retry" and item.get("token") is None:
        return {**item, "token": fresh()}
    if item.get("id") is None:
        if op in (None, "submit"):
            return {**item, "id": fresh()}
        if op in ("cancel", "cancel_all") and item.get("token") is None:
            return {**item, "token": fresh()}
    return item


def checked_name(what: str, text: str) -> str:
    try:
        return check_name(text)
    except ValueError as error:
        raise ClientError(f"{what}: {error}") from None


def _optional_name(name: str | None) -> str | None:
    return None if name is None else checked_name("name", name)
