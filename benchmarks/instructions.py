"""Counts the instructions that the engine and the loop spend on a job, with valgrind.

    python -m benchmarks.instructions [WORKLOAD ...]

The count is the same on a busy machine as on a quiet one, so it can judge a small change. There
is no broker or disk, and time is simulated. Each workload runs at two sizes, and the difference
leaves out the cost of starting Python.
"""

import json
import os
import re
import subprocess
import sys
from typing import Any, NamedTuple

from tests.support.rig import Rig

_FEW_JOBS, _MORE_JOBS = 400, 2400
_JOB = {"deadline_in": "1h", "payload": "hello"}


class Workload(NamedTuple):
    lane: dict[str, Any]
    lanes: int = 1
    jobs_a_message: int = 1
    # A backlog is sent first and then paced. Otherwise 100 jobs come in each simulated slot.
    backlog: bool = False


WORKLOADS = {
    "singly": Workload({"slot": "10ms", "machines": 1000}),
    "arrays": Workload({"slot": "10ms", "machines": 1000}, jobs_a_message=100),
    "paced": Workload({"slot": "10ms"}, jobs_a_message=100, backlog=True),
    "rate": Workload({"rate": "100000/1s"}),
    "answered": Workload({"slot": "10ms", "machines": 1000, "ack_timeout": "10s"}),
    "stepped": Workload({"clock": "manual"}, jobs_a_message=100, backlog=True),
    "lanes": Workload({"slot": "100ms"}, lanes=200, jobs_a_message=2, backlog=True),
}


class Counter(Rig):  # type: ignore[misc]
    """The rig without its checks of each message, which would be most of the count."""

    dispatched = 0

    def publish(self, topic: str, payload: bytes, token: object, **_: object) -> None:
        self._unconfirmed.append(token)
        if topic.endswith("/dispatch"):
            self.dispatched += 1
            if b'"ack":true' in payload:
                job_id = payload.split(b'"')[3]
                self.post(b'{"id":"%b","status":"done"}' % job_id, channel="acks", lane="l0")

    def flush(self) -> None:
        pass


def play(workload: Workload, jobs: int) -> None:
    rig = Counter(settings={"templates": {"l*": workload.lane}})
    stepped = workload.lane.get("clock") == "manual"
    job = {**_JOB, "deadline_in": 10**6} if stepped else _JOB
    body = json.dumps([job] * workload.jobs_a_message).encode()
    for number in range(jobs // workload.jobs_a_message):
        rig.post(body, lane=f"l{number % workload.lanes}")
        if not (workload.backlog or (number + 1) * workload.jobs_a_message % 100):
            rig.wait("10ms")
    if stepped:
        rig.post({"op": "advance", "to": jobs}, lane="l0")
    while rig.dispatched < jobs:
        rig.wait("100ms")
    rig.wait("100ms")


def count(name: str, jobs: int, module: str = "benchmarks.instructions") -> int:
    valgrind = [
        "valgrind",
        "--tool=cachegrind",
        "--cache-sim=no",
        "--cachegrind-out-file=/dev/null",
    ]
    command = [*valgrind, sys.executable, "-m", module, "--play", name, str(jobs)]
    environment = {**os.environ, "PYTHONHASHSEED": "0"}
    report = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return int(re.findall(r"I +refs: +([\d,]+)", report.stderr)[0].replace(",", ""))


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--play"]:
        play(WORKLOADS[arguments[1]], int(arguments[2]))
        return
    for name in arguments or WORKLOADS:
        each = (count(name, _MORE_JOBS) - count(name, _FEW_JOBS)) // (_MORE_JOBS - _FEW_JOBS)
        print(f"{name:10} {each:10,} instructions a job", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
