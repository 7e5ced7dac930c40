import pytest

from streamsched.client import Client
from tests.client.support import running_service


@pytest.fixture
def service(broker, tmp_path):
    with running_service(tmp_path / "service", broker.url) as running:
        yield running


@pytest.fixture
async def client(broker):
    async with Client(broker.url, lane="manual", timeout=60) as opened:
        yield opened
