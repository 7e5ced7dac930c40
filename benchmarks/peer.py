"""Runs BullMQ on a Redis that syncs every write."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from tests.support.brokers import free_port, is_listening

FOLDER = Path(__file__).with_name("bullmq")


def install() -> None:
    if missing := [name for name in ("node", "npm", "redis-server") if not shutil.which(name)]:
        raise SystemExit(f"the comparison with BullMQ needs {', '.join(missing)}")
    if not (FOLDER / "node_modules").is_dir():
        subprocess.run(["npm", "install", "--no-package-lock", "--silent"], cwd=FOLDER, check=True)


def bullmq(mode: str, **options: object) -> Any:
    install()
    port = str(free_port())
    settings = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
    settings += ["--appendonly", "yes", "--appendfsync", "always"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            ["redis-server", *settings], cwd=folder, stdout=subprocess.DEVNULL
        ) as redis,
    ):
        try:
            while not is_listening(int(port)) and redis.poll() is None:
                time.sleep(0.01)
            command = ["node", str(FOLDER / "peer.mjs"), port, mode, json.dumps(options)]
            return json.loads(subprocess.check_output(command, timeout=1200))
        finally:
            redis.kill()
