"""Slow tests run only when asked for, and tests that run side by side get different ports."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import brokers

ROOT = Path(__file__).resolve().parents[1]
SUITE = "import pytest\ndef test_quick(): pass\n@pytest.mark.slow\ndef test_slow(): pass\n"


@pytest.mark.parametrize(
    ("flags", "summary"), [((), "1 passed, 1 deselected in"), (("--slow",), "2 passed in")]
)
def test_the_flag_adds_the_slow_tests(tmp_path, monkeypatch, flags, summary):
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(SUITE)
    command = [sys.executable, "-m", "pytest", "-q", "-c", ROOT / "pyproject.toml", *flags]
    assert summary in subprocess.check_output([*command, "test_it.py"], cwd=tmp_path, text=True)


def test_another_process_cannot_be_given_the_same_port():
    code = f"from tests.support.brokers import _reserve; print(_reserve({brokers.free_port()}))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).split() == [b"None"]
