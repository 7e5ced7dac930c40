"""What producers, workers and operators import. See docs/client.md."""

from streamsched.broker.event_loop import run
from streamsched.client.client import Client
from streamsched.client.errors import ClientError, NoAnswer
from streamsched.client.feed import Feed
from streamsched.client.fields import JobFields
from streamsched.client.overview import Overview
from streamsched.client.retry_after import RetryAfter
from streamsched.client.worker import Assignment, Worker

__all__ = [
    "Assignment",
    "Client",
    "ClientError",
    "Feed",
    "JobFields",
    "NoAnswer",
    "Overview",
    "RetryAfter",
    "Worker",
    "run",
]
