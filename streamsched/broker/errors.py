"""How talking to a broker fails."""

from streamsched.errors import StreamschedError


class BrokerError(StreamschedError):
    """The broker is down, lost or too slow. Trying again may help."""


class BrokerRefused(BrokerError):
    """Credentials, a certificate, a subscription or a publish were refused."""
