"""`streamsched serve`"""

import argparse
import sys
from functools import partial

from streamsched import log
from streamsched.cli.config_check import log_slips, require_startable
from streamsched.cli.process import run_until_signalled
from streamsched.cli.reloading import Reloader
from streamsched.errors import StreamschedError
from streamsched.files.report import count
from streamsched.service import Settings, load_settings, serve
from streamsched.settings.slips import find_slips
from streamsched.text import printable

_FLAGS = (
    "broker",
    "listen",
    "data",
    "http",
    "http_write",
    "cluster",
    "node",
    "prefix",
    "log_format",
)
_SHOWN_LANES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings and lanes")
    parser.add_argument(
        "--check", action="store_true", help="only check the settings; exit 2 if they are bad"
    )
    parser.add_argument("stray", nargs="?", help=argparse.SUPPRESS)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--broker", metavar="URL", help="an MQTT broker, such as mqtt://HOST:1883")
    where.add_argument(
        "--listen", metavar="HOST:PORT", help="the embedded broker (default 127.0.0.1:1883)"
    )
    parser.add_argument("--data", metavar="DIR", help="the journal (default streamsched-data)")
    parser.add_argument(
        "--http", metavar="HOST:PORT|off", help="dashboard and metrics (default 127.0.0.1:8080)"
    )
    parser.add_argument(
        "--http-write",
        action="store_const",
        const=True,
        help="let the dashboard and HTTP clients send jobs and change lanes",
    )
    parser.add_argument(
        "--cluster", metavar="nats://A,nats://B,...", help="keep the journal in JetStream"
    )
    parser.add_argument("--node", metavar="NAME", help="this service's name (default main)")
    parser.add_argument("--prefix", help="the start of every topic (default streamsched)")
    parser.add_argument("--log-format", choices=["plain", "json"])
    lane = parser.add_argument_group("the default lane", "These need no config file.")
    lane.add_argument(
        "--pool", action="store_true", help="each job waits for a worker, and goes to it alone"
    )
    lane.add_argument(
        "--rate",
        action="append",
        metavar="N/W",
        help="at most N jobs in any W, as in 5/1s; repeat it for several",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.stray is not None:
        raise StreamschedError("serve takes only flags; give a config file as --config FILE")
    log.configure(arguments.log_format or "plain", "info")
    flags = {key: getattr(arguments, key) for key in _FLAGS}
    lane = {key: value for key in ("pool", "rate") if (value := getattr(arguments, key))}
    load = partial(load_settings, arguments.config, default_lane=lane, **flags)
    if arguments.check:
        return _check(load())
    reloader, settings = Reloader(load), load()
    log.configure(settings.log_format, settings.log_level)
    log_slips(settings)
    run_until_signalled(_serve(settings, reloader))
    log.info("service.stopped")
    return 0


def _check(settings: Settings) -> int:
    slips = list(find_slips(settings))
    for slip in slips:
        print(printable(f"warning: {slip.setting}: {slip.detail}"), file=sys.stderr)
    require_startable(settings)
    names = [*settings.named_lanes(), *settings.templates]
    more = f" and {len(names) - _SHOWN_LANES:,} more" if len(names) > _SHOWN_LANES else ""
    warnings = f", with {count(len(slips), 'warning')}" if slips else ""
    print(f"The settings are valid{warnings}. Lanes: {', '.join(names[:_SHOWN_LANES])}{more}.")
    return 0


async def _serve(settings: Settings, reloader: Reloader) -> None:
    async with serve(settings) as service:
        dashboard = f", dashboard {service.dashboard_url}" if service.dashboard_url else ""
        print(f"streamsched is ready: broker {service.broker_url}{dashboard}", flush=True)
        assert service._reload
        await reloader.run(settings, service._reload)
