import aiohttp
import pytest

from tests.web.node import offline_node


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
async def node(tmp_path):
    """One manual lane, `line`, with more lanes on demand."""
    manual = {"clock": "manual"}
    async with offline_node(tmp_path, lanes={"line": manual}, templates={"cell-*": manual}) as made:
        yield made
