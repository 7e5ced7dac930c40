"""The file in which a worker's command can give a job's real cost."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from streamsched import log
from streamsched.cli.limit_options import read_cost
from streamsched.client import Assignment, ClientError

_MAX_BYTES = 4096


@contextmanager
def cost_file(job: Assignment) -> Iterator[str]:
    """Give the path of an empty file. However the block ends, report the cost that it holds."""
    try:
        handle, path = tempfile.mkstemp(prefix="streamsched-cost-")
    except OSError as error:
        # A worker on a read-only file system must still run its jobs.
        _warn_once(f"no temporary file can be made: {error.strerror}")
        path = os.devnull
    if path == os.devnull:
        yield path
        return
    os.close(handle)
    try:
        yield path
    finally:
        _report(job, Path(path))
        with suppress(OSError):
            Path(path).unlink()


def _report(job: Assignment, path: Path) -> None:
    """A bad cost does not fail the job, whose work is done. Its estimate then stands."""
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_BYTES + 1).decode()
        if len(text) > _MAX_BYTES:
            raise ValueError(f"is longer than {_MAX_BYTES} bytes")
        if text.strip() and not job.cancelled:
            job.report_cost(read_cost(text))
    except (OSError, ValueError, ClientError) as error:
        log.warning("worker.cost_ignored", id=job.id, cause=f"JOB_COST_FILE: {error}")


@lru_cache(maxsize=1)
def _warn_once(cause: str) -> None:
    log.warning("worker.cost_ignored", cause=cause)
