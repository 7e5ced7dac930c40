"""The command line. Each command has a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from streamsched.errors import StreamschedError

COMMANDS = {
    "serve": "run the scheduler",
    "demo": "run a broker, the scheduler and a feed that overloads it",
    "check": "say whether the jobs in a file can meet their deadlines",
    "worker": "run a Python function or a command for each job",
    "submit": "send a job to a lane",
    "cancel": "withdraw a job, a recurring job, or the jobs of a key, a group or the lane",
    "amend": "change a pending job",
    "lookup": "show a job's state or outcome",
    "list": "show the jobs that have not ended, or those that failed, missed or were shed",
    "retry": "run a failed, missed or shed job again as it was, or all of them",
    "advance": "move the clock of a stream or manual lane",
    "ack": "answer a dispatch as a worker",
    "replay": "feed a job file to a live lane",
    "watch": "follow dispatches and alarms",
    "status": "show each lane's clock, backlog and counts",
    "pause": "stop a lane's dispatches",
    "resume": "end a pause",
    "configure": "change a lane's machines, slot length, limits or preferences",
    "doctor": "try a broker, and say which of its settings to change",
    "migrate": "move a single node's data into a cluster",
}
_REQUESTS = ("cancel", "amend", "lookup", "retry", "advance", "ack", "pause", "resume")
_MODULES = {**dict.fromkeys(_REQUESTS, "requests"), "list": "listing"}
EXIT_ERROR = 2
EXIT_INTERRUPTED = 130
EXIT_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="streamsched", description="A deadline scheduler that runs as an MQTT service."
    )
    parser.add_argument("--version", action="version", version=version("streamsched"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        # Only the chosen command is imported, so `check` does not load a network stack.
        if words[:1] == [name]:
            module = importlib.import_module(f"streamsched.cli.{_MODULES.get(name, name)}")
            command.set_defaults(command=name, run=module.run)
            module.add_arguments(command)
    later = next((word for word in words if word in COMMANDS), None)
    if later and words[0].startswith("--") and words[0] not in ("--help", "--version"):
        parser.error(f"flags go after the command, as in `streamsched {later} --FLAG`")
    arguments = parser.parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for ids that the terminal cannot show
    try:
        return int(arguments.run(arguments))
    except StreamschedError as error:
        print(f"streamsched: {error}", file=sys.stderr)
        return EXIT_ERROR
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output on exit, which would raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_PIPE_CLOSED
