"""What a node needs of its cluster to pass a question on to another node."""

from typing import Protocol

from streamsched.errors import StreamschedError


class NotTaken(StreamschedError):
    """A message had no effect, so it is safe to send it again."""


class Unanswered(StreamschedError):
    """A message may or may not have had its effect."""


class Peers(Protocol):
    def unit_of(self, lane: str) -> str:
        """The key in `NodeState.runners` under which this lane runs, on whichever node."""

    def owner_of(self, lane: str) -> str | None:
        """The node that takes this lane's messages, even if the lane is not open."""

    async def ask(self, node: str, question: bytes, timeout_s: float) -> bytes:
        """What that node's `answer_peer` returns. Raises NotTaken or Unanswered."""
