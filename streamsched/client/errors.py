"""How a client fails. A refused job is not a failure: it has a `rejected` result."""

from streamsched.errors import StreamschedError
from streamsched.protocol.messages import Result


class ClientError(StreamschedError):
    """The client was asked for something that it cannot do."""


class NoAnswer(ClientError, TimeoutError):
    """The broker or the service did not answer in time. The message says which.

    `results` answers the leading items of a batch. `ids` names the items after those that may
    still take effect; sending them again under these ids is safe.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.results: list[Result] = []
        self.ids: list[str] = []
