"""Each snippet runs as printed, and must print what its comment says."""

import ast
import asyncio
import re
from pathlib import Path

from streamsched.client import Client
from tests.support.service import ServiceProcess

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "client.md").read_text()
SNIPPETS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


async def run(snippet, client):
    printed = []
    code = compile(snippet, "client.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    running = asyncio.create_task(eval(code, {"print": lambda value: printed.append(str(value))}))
    if ".worker(" in snippet:
        while not (printed or running.done()):
            await client.submit(payload={"lamp": "on"}, deadline_in="1m")
            await asyncio.wait([running], timeout=0.2)
        running.cancel()
        await asyncio.wait([running])
    if not running.cancelled():
        await running
    return printed[:1]


async def test_every_snippet(broker, tmp_path, monkeypatch):
    assert len(SNIPPETS) >= 6
    monkeypatch.setenv("STREAMSCHED_BROKER", broker.url)
    monkeypatch.chdir(tmp_path)
    async with ServiceProcess(tmp_path, "", broker.url), Client() as client:
        for snippet in SNIPPETS:
            assert await run(snippet, client) == re.findall(r"print.*  # (.*)", snippet), snippet
