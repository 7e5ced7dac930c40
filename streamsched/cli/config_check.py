"""Checks loaded settings, without touching the data, the network or a running service."""

import time
from itertools import islice

from streamsched import log
from streamsched.engine.engine import Engine
from streamsched.service.checks import check_start
from streamsched.settings import credentials
from streamsched.settings.broker import read_password
from streamsched.settings.service import Settings
from streamsched.settings.slips import find_slips
from streamsched.web import check_access

_LOGGED_SLIPS = 100


def log_slips(settings: Settings) -> None:
    for slip in islice(find_slips(settings), _LOGGED_SLIPS):
        log.warning("config.likely_slip", setting=slip.setting, detail=slip.detail)


def require_startable(settings: Settings) -> None:
    """Raise the error that a start on an empty data folder would."""
    check_start(settings)
    check_access(settings)
    read_password(settings)
    credentials.read_password(settings.cluster_password, settings.cluster_password_file, "cluster_")
    for prefix in ("", "cluster_"):
        ca, cert, key = (
            getattr(settings, f"{prefix}{each}_file") for each in ("ca", "cert", "key")
        )
        if ca or cert:
            credentials.tls_context(ca, cert, key, prefix)
    # Only a lane can tell whether its recurring jobs are sound.
    Engine(settings, {}, time.time_ns(), str)
