import asyncio
import json
import sys

from streamsched.client import Client
from tests.support.service import ServiceProcess

LANES = """
[lanes.press]
clock = "manual"
machines = 1000
[templates."cell-*"]
clock = "manual"
"""


def service_on(broker, prefix, folder, **options):
    return ServiceProcess(folder, f'prefix = "{prefix}"\n{LANES}', broker.url, **options)


def client_on(broker, prefix, **options):
    return Client(broker.url, prefix=prefix, lane="press", timeout=60, **options)


async def command(*words):
    """The exit code, the JSON lines and the standard error of a real command."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "streamsched", *words, "--json"),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    out, err = await process.communicate()
    assert b"Traceback" not in err, err.decode()
    return process.returncode, [json.loads(line) for line in out.splitlines()], err.decode()


async def doctor(url, *flags):
    code, lines, _ = await command("doctor", "--broker", url, *flags)
    return code, {line["check"]: line for line in lines}
