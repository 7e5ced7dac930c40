"""Other people's packages, each installed once into a folder of pytest's cache."""

import fcntl
import subprocess
import sys

from tests.support.brokers import find_program


def from_npm(cache, package):
    flags = ["--no-package-lock", "--no-save", "--no-audit", "--no-fund", "--ignore-scripts"]
    install = [find_program("npm"), "install", *flags, "--no-update-notifier", "--prefix"]
    return _installed(cache, package, install)


def from_pypi(cache, package):
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--target"]
    return _installed(cache, package, install)


def _installed(cache, package, command):
    """A folder with the package, filled once however many tests run side by side."""
    folder = cache.mkdir(package.replace("/", "-"))
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            subprocess.run([*command, folder, package], check=True)
            (folder / "installed").touch()
    return folder
