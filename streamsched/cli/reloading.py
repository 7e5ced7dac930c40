"""What SIGHUP does to `streamsched serve`."""

import asyncio
import signal
from collections.abc import Callable, Sequence

from streamsched import log
from streamsched.cli.config_check import log_slips, require_startable
from streamsched.errors import StreamschedError
from streamsched.service import Settings
from streamsched.settings.changes import Changes, sort_changes

_LOGGED_NAMES = 50


class Reloader:
    """A signal that comes while the service starts, or during a reload, is acted on afterwards."""

    def __init__(self, load: Callable[[], Settings]) -> None:
        self._load = load
        self._asked = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None
        if hasattr(signal, "SIGHUP"):  # Windows has none.
            signal.signal(signal.SIGHUP, self._on_signal)

    async def run(self, running: Settings, apply: Callable[[Settings], list[str]]) -> None:
        """`apply` returns the lanes that cannot follow, as in "lanes.a (the cause)"."""
        self._loop = asyncio.get_running_loop()
        while True:
            await self._asked.wait()
            self._asked.clear()
            try:
                # This runs on a thread, so that a slow disk or a long file costs no slots.
                changes = await asyncio.to_thread(self._read, running)
            except Exception as error:  # No file, however odd, may stop a running service.
                cause = error if isinstance(error, StreamschedError) else type(error).__name__
                log.error("config.reload_failed", cause=cause, detail="nothing has changed")
                continue
            running = changes.in_force
            log.configure(running.log_format, running.log_level)
            refused = apply(running)
            unchanged = tuple(f"{each.partition(' ')[0]}." for each in refused)
            applied = [name for name in changes.applied if not name.startswith(unchanged)]
            log.info("config.reloaded", applied=_list(applied))
            if waiting := [*changes.need_restart, *refused]:
                log.warning("config.needs_restart", settings=_list(waiting))

    def _on_signal(self, *_: object) -> None:
        if self._loop is None:
            self._asked.set()
        elif not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._asked.set)

    def _read(self, running: Settings) -> Changes:
        wanted = self._load()
        require_startable(wanted)
        changes = sort_changes(running, wanted)
        if changes.applied and changes.need_restart:
            # Half of a file's changes may not suit the settings that stay.
            require_startable(changes.in_force)
        log_slips(wanted)
        return changes


def _list(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LOGGED_NAMES:,} more" if len(names) > _LOGGED_NAMES else ""
    return (", ".join(names[:_LOGGED_NAMES]) or "nothing") + more
