"""The shipped systemd unit and alert rules, under the tools that will read them."""

import shlex
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest
import yaml

from tests.support.brokers import CONFIG, find_program
from tests.test_packaging import output_of


@pytest.fixture
def unit(tmp_path):
    """The unit's text, with its paths leading to this environment."""
    text = (CONFIG / "streamsched.service").read_text()
    text = text.replace("/opt/streamsched/bin", str(Path(sys.executable).parent))
    return text.replace("/etc/streamsched", str(CONFIG)).replace("/var/lib", str(tmp_path))


def test_systemd_accepts_the_unit_and_not_a_damaged_one(unit, tmp_path):
    def complaints(text):
        (path := tmp_path / "streamsched.service").write_text(text)
        command = [find_program("systemd-analyze"), "verify", path]
        done = subprocess.run(command, capture_output=True, text=True)
        # It also remarks on the system's own units, and exits with 0 after an unknown key.
        return done.returncode, [line for line in done.stderr.splitlines() if path.name in line]

    assert complaints(unit) == (0, [])
    assert "KilMode" in complaints(unit.replace("KillMode", "KilMode"))[1][0]


@pytest.mark.slow
def test_the_units_command_serves_from_its_state_directory(unit, tmp_path):
    (parsed := ConfigParser(strict=False)).read_string(unit)
    program, *arguments = shlex.split(parsed["Service"]["ExecStart"])
    with output_of(program, "/", *arguments) as lines:
        assert any("ready" in line for line in lines)
    assert (tmp_path / parsed["Service"]["StateDirectory"] / "journal.sqlite3").exists()


# Samples a minute apart, in promtool's notation: `0x9` is ten zeros, and `_x10` ten gaps.
UP = "1x39"
AWAY = "1x9 stale _x9 1x19"


@pytest.mark.parametrize(
    ("ready", "missed", "alerting"),
    [
        pytest.param(UP, {"a": "0x19 2x19"}, {19: "", 21: "a", 30: ""}, id="a known lane"),
        pytest.param(UP, {"a": "_x20 2x19"}, {19: "", 20: "a", 24: "a", 30: ""}, id="a new lane"),
        pytest.param(UP, {"a": "_x2 2x37"}, {6: "a", 10: ""}, id="a new lane of a new service"),
        pytest.param(UP, {"a": "_x20 0x19"}, {21: ""}, id="a new lane with no loss"),
        pytest.param(UP, {"a": "7x39"}, {1: "", 5: "", 6: ""}, id="losses before any scrape"),
        pytest.param(AWAY, {"a": "7x9 stale _x9 7x19"}, {21: "", 26: ""}, id="a restart"),
        pytest.param(AWAY, {"a": "7x9 stale _x9 9x19"}, {21: "a", 30: ""}, id="lost while down"),
        pytest.param(UP, {"a": "7x19 stale", "b": "_x20 7x19"}, {21: ""}, id="a takeover"),
        pytest.param(UP, {"a": "7x19 stale", "b": "_x20 9x19"}, {21: "b"}, id="lost in a takeover"),
    ],
)
def test_when_lost_jobs_raise_an_alert(tmp_path, ready, missed, alerting):
    def alert(node):
        labels = {"job": "streamsched", "instance": node, "lane": "lamp-1", "outcome": "missed"}
        return {
            "exp_labels": labels | {"severity": "warning"},
            "exp_annotations": {"summary": "Lane lamp-1 has missed jobs in the last 5 minutes."},
        }

    series = {'streamsched_ready{job="streamsched",instance="a"}': ready}
    for node, values in missed.items():
        labels = f'job="streamsched",instance="{node}",lane="lamp-1",outcome="missed"'
        series[f"streamsched_jobs_total{{{labels}}}"] = values
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "alert_rule_test": [
            {
                "eval_time": f"{minute}m",
                "alertname": "StreamschedJobsLost",
                "exp_alerts": list(map(alert, nodes)),
            }
            for minute, nodes in alerting.items()
        ],
    }
    path = tmp_path / "test.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(CONFIG / "alerts.yml")], "tests": [case]}))
    command = [find_program("promtool"), "test", "rules", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
