"""The blocking client. Each method runs the `Client` method of the same name."""

import copy
import weakref
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from streamsched.client.client import Client, checked_name
from streamsched.client.client_thread import ThreadOfProcess
from streamsched.client.fields import ConnectionFields, JobFields, ListedState, TurnFields
from streamsched.client.turns import Turn
from streamsched.protocol.messages import ListedJob, Result

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Client, P], Awaitable[T]],
) -> Callable[Concatenate["SyncClient", P], T]:
    def blocking(self: "SyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(lambda client: method(client, *args, **kwargs))

    return wraps(method)(blocking)


class SyncClient:
    """A `Client` whose methods block. Threads may share one, and it works after a fork."""

    def __init__(
        self,
        broker: str | Sequence[str] | None = None,
        *,
        lane: str = "default",
        timeout: float | None = 10.0,
        config: str | Path | None = None,
        **settings: Unpack[ConnectionFields],
    ) -> None:
        self._lane = checked_name("lane", lane)
        self._thread = ThreadOfProcess(
            partial(Client, broker, timeout=timeout, config=config, **settings)
        )
        self._original: SyncClient | None = None  # kept alive by the clients from `for_lane`
        # The connection also closes at exit, or once nothing refers to the client.
        weakref.finalize(self, self._thread.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. Threads that are still waiting get a `ClientError`."""
        self._thread.close()

    def for_lane(self, lane: str) -> Self:
        """A client for another lane, which shares this one's connection and closes with it."""
        other = copy.copy(self)
        other._lane, other._original = checked_name("lane", lane), self._original or self
        return other

    submit = _blocking(Client.submit)
    call = _blocking(Client.call)
    check = _blocking(Client.check)
    amend = _blocking(Client.amend)
    cancel = _blocking(Client.cancel)
    cancel_all = _blocking(Client.cancel_all)
    lookup = _blocking(Client.lookup)
    retry = _blocking(Client.retry)
    recur = _blocking(Client.recur)
    advance = _blocking(Client.advance)
    ack = _blocking(Client.ack)
    pause = _blocking(Client.pause)
    resume = _blocking(Client.resume)
    configure = _blocking(Client.configure)
    status = _blocking(Client.status)
    overview = _blocking(Client.overview)

    def submit_many(self, jobs: Iterable[JobFields | Mapping[str, Any]]) -> list[Result]:
        """Send jobs in order, and return a result for each."""
        # A generator may block or need the caller's thread, so it is read here.
        listed = list(jobs)
        return self._run(lambda client: client.submit_many(listed))

    def jobs(
        self, *, state: ListedState | None = None, page_size: int = 500
    ) -> Iterator[ListedJob]:
        """The jobs that have not ended, or those in one `state`, fetched a page at a time."""
        after: int | None = 0
        while after is not None:
            page, after = self._run(
                partial(Client._page, state=state, after=after, page_size=page_size)
            )
            yield from page

    @contextmanager
    def turn(self, **job: Unpack[TurnFields]) -> Iterator[Turn]:
        """Wait until the lane's limits allow one more job, and then run the block."""
        stack = AsyncExitStack()
        turn = self._run(lambda client: stack.enter_async_context(client.turn(**job)))
        error: BaseException | None = None
        try:
            yield turn
        except BaseException as raised:
            # The loop gets a copy in words, because a KeyboardInterrupt would stop it.
            error = raised if isinstance(raised, Exception) else Exception(repr(raised))
            raise
        finally:
            cause = (
                (None, None, None) if error is None else (type(error), error, error.__traceback__)
            )
            self._run(lambda _: stack.__aexit__(*cause))

    def _run(self, request: Callable[[Client], Awaitable[T]]) -> T:
        return self._thread.get().run(lambda client: request(client.for_lane(self._lane)))
