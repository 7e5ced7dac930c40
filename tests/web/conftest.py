import aiohttp
import pytest
from playwright.async_api import async_playwright

from tests.support.brokers import find_program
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


@pytest.fixture
async def browser():
    program = find_program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        yield browser
        await browser.close()
