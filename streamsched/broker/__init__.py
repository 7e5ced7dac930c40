"""Everything that touches MQTT: connections to a broker, and the embedded broker's process."""

from streamsched.broker.connecting import backoff, connect
from streamsched.broker.connection import Connection
from streamsched.broker.embedded import embedded_broker
from streamsched.broker.errors import BrokerError, BrokerRefused
from streamsched.broker.packets import Incoming
from streamsched.broker.settings import BrokerSettings, is_loopback, split_address

__all__ = [
    "BrokerError",
    "BrokerRefused",
    "BrokerSettings",
    "Connection",
    "Incoming",
    "backoff",
    "connect",
    "embedded_broker",
    "is_loopback",
    "split_address",
]
