"""The embedded broker: a nats-server process of the service's own."""

from streamsched.embedded.server import embedded_broker, sign_in

__all__ = ["embedded_broker", "sign_in"]
