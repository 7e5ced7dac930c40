"""What producers, workers and operators import. See docs/client.md."""

from streamsched.client.client import Client, Overview
from streamsched.client.errors import ClientError, NoAnswer
from streamsched.client.feed import Feed
from streamsched.client.fields import JobFields
from streamsched.client.worker import Assignment, Worker

__all__ = [
    "Assignment",
    "Client",
    "ClientError",
    "Feed",
    "JobFields",
    "NoAnswer",
    "Overview",
    "Worker",
]
