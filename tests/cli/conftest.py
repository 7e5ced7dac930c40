import json

import pytest

from streamsched.cli import main
from tests.client.support import running_service


@pytest.fixture
def service(broker, tmp_path):
    with running_service(tmp_path / "service", broker.url) as running:
        yield running


@pytest.fixture
def command(broker, capsys):
    """Runs a command as in a pipe, checks its exit code, and returns its lines of JSON."""

    def run(line, *more, code=0):
        assert main([*line.split(), *map(str, more), "--json", "--broker", broker.url]) == code
        run.output = capsys.readouterr()
        return [json.loads(line) for line in run.output.out.splitlines()]

    return run
