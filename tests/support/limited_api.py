"""A local API that enforces its own limits, and real workers that call it.

A job's payload may give the `delay` before its worker calls, a file that the worker `waits_for`
first, and a file that the API waits for before it `replies`. Its `usage` is its real cost.
"""

import json
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from streamsched.client import FinalFailure

_ROOT = Path(__file__).resolve().parents[2]


class LimitedApi(ThreadingHTTPServer):
    """Allows `limits` in any `window_s`, and `at_once` calls to each host that is named there."""

    request_queue_size = 100

    def __init__(self, window_s=3600, at_once=(), **limits):
        super().__init__(("127.0.0.1", 0), _Request)
        self.refusals = []
        self.calls = []
        self.in_progress, self.most_at_once = Counter(), Counter()
        self._window_s, self._limits, self._at_once = window_s, limits, dict(at_once)
        self._lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def job(self, job_id, *, group=None, cost=1, **payload):
        payload["port"] = self.server_port
        return {"id": job_id, "deadline_in": "2h", "group": group, "cost": cost, "payload": payload}

    def spent(self, name, since=float("-inf")):
        return sum(amounts.get(name, 0) for at, amounts in self.calls if at > since)

    def begin(self, host, usage):
        with self._lock:
            now, wanted = time.monotonic(), {"requests": 1, **usage}
            broken = [
                name
                for name, limit in self._limits.items()
                if self.spent(name, now - self._window_s) + wanted.get(name, 0) > limit
            ]
            if self.in_progress[host] == self._at_once.get(host):
                broken.append(host)
            self.refusals += broken
            if not broken:
                self.calls.append((now, wanted))
                self.in_progress[host] += 1
                self.most_at_once |= self.in_progress
            return not broken

    def end(self, host):
        with self._lock:
            self.in_progress[host] -= 1


class _Request(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if allowed := self.server.begin(body["host"], body.get("usage", {})):
            _wait_for(body.get("replies"))
            self.server.end(body["host"])
        self.send_response(204 if allowed else 429)
        self.end_headers()

    def log_message(self, *_):
        pass


def _wait_for(path):
    while path and not Path(path).exists():
        time.sleep(0.01)


def call(job):
    _wait_for(job.payload.get("waits_for"))
    time.sleep(job.payload.get("delay", 0))
    connection = HTTPConnection("127.0.0.1", job.payload["port"])
    try:
        connection.request("POST", "/", json.dumps({**job.payload, "host": job.group}))
        status = connection.getresponse().status
    finally:
        connection.close()
    if status == 429:
        raise FinalFailure("HTTP 429")
    if "usage" in job.payload:
        job.report_cost(job.payload["usage"])


@contextmanager
def calling_workers(url, number=2, concurrency=8):
    command = [sys.executable, "-m", "streamsched", "worker", f"{__name__}:call", "--broker", url]
    command += ["--concurrency", str(concurrency)]
    workers = [subprocess.Popen(command, cwd=_ROOT) for _ in range(number)]
    try:
        yield
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
