"""What producers, workers and operators import. See docs/client.md."""

from streamsched.broker.event_loop import run
from streamsched.client.assignment import Assignment
from streamsched.client.client import Client
from streamsched.client.errors import ClientError, JobError, NoAnswer
from streamsched.client.feed import Feed
from streamsched.client.fields import JobFields
from streamsched.client.final_failure import FinalFailure
from streamsched.client.overview import Overview
from streamsched.client.retry_after import RetryAfter
from streamsched.client.sync_client import SyncClient
from streamsched.client.turns import Turn
from streamsched.client.worker import Worker

__all__ = [
    "Assignment",
    "Client",
    "ClientError",
    "Feed",
    "FinalFailure",
    "JobError",
    "JobFields",
    "NoAnswer",
    "Overview",
    "RetryAfter",
    "SyncClient",
    "Turn",
    "Worker",
    "run",
]
