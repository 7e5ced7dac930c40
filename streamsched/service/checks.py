"""What a start refuses from the settings alone, because the parts would not work together."""

from itertools import product

from streamsched.embedded import sign_in
from streamsched.embedded.server_log import USE_MOSQUITTO
from streamsched.errors import StreamschedError
from streamsched.protocol.topics import overlap
from streamsched.settings.service import Settings


def check_start(settings: Settings) -> None:
    if not settings.broker:
        _refuse_spaces(settings)
        if not settings.cluster:
            sign_in(settings)
    _check_discovery(settings)


def _refuse_spaces(settings: Settings) -> None:
    """With no `broker`, the broker is a NATS server, which hangs up on a topic with a space."""
    for name, lane in settings.lanes.items():
        for number, rule in enumerate(lane.intake):
            for topic in (rule.forward_to, *rule.filters()):
                if " " in topic:
                    broker = "the cluster's NATS" if settings.cluster else "the embedded broker"
                    raise StreamschedError(
                        f'lanes.{name}.intake[{number}]: "{topic}" holds a space, '
                        f"which {broker} cannot carry; {USE_MOSQUITTO}"
                    )


def _check_discovery(settings: Settings) -> None:
    for pattern, template in settings.templates.items():
        if template.home_assistant:
            raise StreamschedError(f'templates."{pattern}".home_assistant: needs a named lane')
    homes = {
        f"lanes.{name}.home_assistant": lane.home_assistant
        for name, lane in settings.lanes.items()
        if lane.home_assistant
    }
    for (name, home), other in product(homes.items(), homes.values()):
        if settings.single_session:
            raise StreamschedError(f"{name}: needs a session of its own, so not single_session")
        for taken in (other.discovery_to, settings.prefix):
            if overlap(f"{home.discovery_from}/#", f"{taken}/#"):
                raise StreamschedError(
                    f'{name}.discovery_from: must lie apart from "{taken}", where the service '
                    'publishes; give the bridge a prefix of its own, such as "unpaced"'
                )
