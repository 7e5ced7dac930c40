import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from streamsched.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def job_file(tmp_path):
    def write(content):
        path = tmp_path / "jobs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def check(job_file, capsys):
    """Run `streamsched check` on a path, or on a file with the given content."""

    def run(source, *options):
        path = source if isinstance(source, Path) else job_file(source)
        try:
            code = main(["check", str(path), *map(str, options)])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run
