"""A run that requires every test fails on a skip, except for missing data."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize(
    ("required", "test", "passes"),
    [
        ("0", "def test_it(): pytest.skip('no broker')", True),
        ("1", "def test_it(): pytest.skip('no broker')", False),
        ("1", "pytest.importorskip('absent_module')", False),
        ("1", "def test_it(shared_data): assert False", True),
    ],
)
def test_skips(tmp_path, required, test, passes):
    folder = tmp_path / "checkout" / "suite"
    folder.mkdir(parents=True)
    shutil.copy(ROOT / "tests" / "conftest.py", folder)
    (folder / "test_it.py").write_text(f"import pytest\ndef test_other(): pass\n{test}\n")
    environment = os.environ | {"REQUIRE_ALL_TESTS": required, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=folder, env=environment, capture_output=True
    )
    assert (done.returncode == 0) == passes, done.stdout
    assert (b"allows no skip" in done.stdout) != passes
