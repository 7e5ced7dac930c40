import secrets

import pytest

from tests.conformance.brokers import Aedes, Amqtt, RabbitMq
from tests.support.brokers import Mosquitto, Nats

_OTHERS = {"aedes": Aedes, "amqtt": Amqtt, "rabbitmq": RabbitMq}
_SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in _OTHERS]


@pytest.fixture(scope="session")
def started(request):
    """Starts each broker once, since RabbitMQ takes seconds. Tests keep apart by their prefixes."""
    running = {}

    def start(name):
        if name not in running:
            own = {"mosquitto": Mosquitto, "embedded": Nats}
            broker = own[name]() if name in own else _OTHERS[name](request.config.cache)
            request.addfinalizer(broker.__exit__)
            broker.start()
            running[name] = broker
        return running[name]

    return start


@pytest.fixture(params=["mosquitto", "embedded", *_SLOW])
def any_broker(request, started):
    return started(request.param)


@pytest.fixture
def prefix():
    return f"test-{secrets.token_hex(4)}"
