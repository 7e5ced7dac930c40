import json
import os
import re
import signal
import socket
import subprocess
from itertools import islice
from urllib.request import urlopen

import pytest

from streamsched import Job, solve
from streamsched.cli.demo import feed
from tests.cli.terminal import STREAMSCHED, on_terminal
from tests.support.brokers import free_port

SLOT_S = 0.2


@pytest.mark.parametrize("seed", range(20))
def test_any_seed_starts_smoothly_and_misses_within_seven_seconds(seed):
    now_s, jobs = 0.0, []
    for wait_s, batch in islice(feed(seed), 9):
        assert solve(jobs).feasible
        now_s += wait_s
        for job in batch:
            deadline_s = now_s + int(job["deadline_in"].removesuffix("ms")) / 1000
            jobs.append(Job(job["id"], int(now_s / SLOT_S) + 1, int(deadline_s / SLOT_S)))
    assert not solve(jobs).feasible
    assert max(job.deadline for job in jobs) * SLOT_S < 7
    assert list(islice(feed(seed), 50)) == list(islice(feed(seed), 50))


def test_in_a_pipe_with_its_ports_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        taken = f"127.0.0.1:{squatter.getsockname()[1]}"
        variables = {
            "STREAMSCHED_LISTEN": taken,
            "STREAMSCHED_HTTP": taken,
            "TMPDIR": str(tmp_path),
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*STREAMSCHED, "demo"], env=os.environ | variables, **pipes) as demo:
            try:
                ready = demo.stderr.readline()
                assert "ready" in ready and taken not in ready
                with urlopen(re.search(r"http://\S+", ready)[0]) as page:
                    assert page.status == 200
                kinds = (json.loads(line)["type"] for line in demo.stdout)
                assert all(kind in kinds for kind in ("dispatch", "overload", "missed"))
            finally:
                demo.send_signal(signal.SIGINT)
                _, errors = demo.communicate()
    assert demo.returncode == 0 and "Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_in_a_terminal_for_a_set_time():
    listen = f"127.0.0.1:{free_port()}"
    with on_terminal("demo", "--listen", listen, "--http", "off", "--duration", 0.1) as screen:
        pass
    assert screen.process.returncode == 0
    assert f"ready: broker mqtt://{listen}\r\n" in screen.text
