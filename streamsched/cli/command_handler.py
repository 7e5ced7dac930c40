"""A handler that runs a command for each job."""

import asyncio
import json
import os
import signal
from collections.abc import Sequence
from contextlib import suppress

from streamsched.cli.cost_file import cost_file
from streamsched.client import Assignment, FinalFailure
from streamsched.text import printable

EXIT_FINAL = 65  # EX_DATAERR: the input is wrong, so another attempt would not help
# No service allows a longer result. The worker holds each one to its own lane's limit.
_MAX_OUTPUT_BYTES = 8 * 2**20
_ERROR_BYTES = 150  # with the exit code, this fits in a job's `detail`
_GRACE_S = 5.0
_STDOUT = 1


class CommandFailed(Exception):
    """The command did not exit with 0."""


class _Capture(asyncio.SubprocessProtocol):
    """Keeps the start of a process's output and the end of its errors."""

    def __init__(self) -> None:
        self.output = bytearray()
        self.errors = b""
        self.exited = asyncio.Event()
        self.finished = asyncio.Event()  # It has exited, and its pipes are closed.

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        if fd != _STDOUT:
            self.errors = (self.errors + data)[-_ERROR_BYTES:]
        elif len(self.output) <= _MAX_OUTPUT_BYTES:
            self.output += data

    def process_exited(self) -> None:
        self.exited.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.finished.set()


async def run_command(words: Sequence[str], job: Assignment) -> str | None:
    """The payload goes to standard input, and standard output is the result."""
    with cost_file(job) as path:
        about = {
            "JOB_ID": printable(job.id),
            "JOB_ATTEMPT": str(job.attempt),
            "JOB_COST_FILE": path,
        }
        return await _run(words, job, {**os.environ, **about})


async def _run(words: Sequence[str], job: Assignment, environment: dict[str, str]) -> str | None:
    payload = _as_input(job.payload)
    # In a session of its own, the command does not get the Ctrl-C that tells the worker to drain.
    process, capture = await asyncio.get_running_loop().subprocess_exec(
        _Capture, *words, env=environment, start_new_session=True
    )
    try:
        stdin = process.get_pipe_transport(0)
        assert isinstance(stdin, asyncio.WriteTransport)
        stdin.write(payload)
        stdin.close()
        await capture.finished.wait()
    except asyncio.CancelledError:
        await _stop(process.get_pid(), capture, _GRACE_S if job.cancelled else 0)
        raise
    finally:
        process.close()
    return _result(process.get_returncode() or 0, capture)


def _as_input(payload: object) -> bytes:
    if payload is None:
        return b""
    if isinstance(payload, str):
        return payload.encode()
    return json.dumps(payload, ensure_ascii=False).encode() + b"\n"


async def _stop(group: int, capture: _Capture, grace_s: float) -> None:
    """Stop the command and whatever it has started."""
    try:
        _send(group, signal.SIGTERM)
        with suppress(TimeoutError):
            await asyncio.wait_for(capture.finished.wait(), grace_s)
    finally:
        _send(group, signal.SIGKILL)
    await capture.exited.wait()


def _send(group: int, number: signal.Signals) -> None:
    # macOS gives PermissionError for a group whose processes have all exited.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _result(code: int, capture: _Capture) -> str | None:
    if code:
        how = f"exit code {code}" if code > 0 else f"killed by signal {-code}"
        errors = " ".join(capture.errors.decode(errors="replace").split())
        detail = f"{how}: {errors}" if errors else how
        raise FinalFailure(detail) if code == EXIT_FINAL else CommandFailed(detail)
    if len(capture.output) > _MAX_OUTPUT_BYTES:
        raise FinalFailure("its output is longer than max_result_bytes allows")
    try:
        return capture.output.decode().removesuffix("\n") or None
    except UnicodeDecodeError:
        raise FinalFailure("its output is not UTF-8 text; encode it, as with base64") from None
