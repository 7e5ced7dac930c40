"""Fixtures for every tier of tests."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.brokers import Mosquitto, Nats

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
NO_SHARED_DATA = "the real data sets are not at ../shared/data"

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)


@pytest.fixture
def mosquitto():
    with Mosquitto() as running:
        yield running


@pytest.fixture
def nats():
    with Nats() as running:
        yield running


@pytest.fixture(params=["nats", "mosquitto"])
def broker(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip(NO_SHARED_DATA)
    return SHARED_DATA


def _fail_if_skipped(report):
    """With REQUIRE_ALL_TESTS=1, only missing data excuses a test."""
    required = os.environ.get("REQUIRE_ALL_TESTS") == "1"
    if required and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if "shared/data" not in reason:
            report.outcome = "failed"
            report.longrepr = f"REQUIRE_ALL_TESTS allows no skip. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
