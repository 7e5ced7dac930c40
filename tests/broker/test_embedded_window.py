"""Many subscriptions in one session of the embedded broker."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsched.embedded.window import session_window, shares
from streamsched.errors import StreamschedError
from streamsched.protocol.topics import Topics
from tests.broker.inbox import Inbox, numbered
from tests.broker.test_embedded import embedded
from tests.support.waiting import until


@given(st.lists(st.sampled_from(["a.*.jobs", "a.*.acks", "b.>", "b"]), max_size=255))
def test_every_consumer_has_room_and_together_they_fit(subjects):
    window = session_window(map(str, range(len(subjects))))
    divided = shares(window, subjects)
    assert sum(divided) <= window
    assert window * len(subjects) <= 65_535
    assert len(divided) == len(subjects) and 0 not in divided


@pytest.mark.slow
@pytest.mark.parametrize(("rules", "jobs_at_once"), [(0, 416), (48, 143), (126, 1)])
async def test_many_rules_are_all_heard_and_in_order(tmp_path, rules, jobs_at_once):
    filters = [*Topics().inbound(), *(f"rule{number}/#" for number in range(rules))]
    others = ["streamsched/a/acks", *(f"rule{number}/x" for number in range(rules))]
    async with embedded(tmp_path, filters=filters) as settings:
        inbox = Inbox(settings, acks=False)

        def heard(topic):
            return [message.payload for message in inbox.messages if message.topic == topic]

        async with inbox.connect(persistent=True) as connection:
            await connection.subscribe(filters)
            jobs = numbered(0, 1100)
            await asyncio.gather(*(connection.send("streamsched/a/jobs", job) for job in jobs))
            for payload in numbered(0, 10):
                await asyncio.gather(*(connection.send(topic, payload) for topic in others))
            await until(lambda: all(map(heard, others)))
            await until(lambda: len(heard("streamsched/a/jobs")) >= jobs_at_once)
            assert len(heard("streamsched/a/jobs")) == jobs_at_once
        inbox.messages.clear()
        inbox.acks = True
        async with inbox.connect(persistent=True) as connection:
            await connection.subscribe(filters)
            await inbox.payloads(1100 + 10 * len(others))
        assert heard("streamsched/a/jobs") == jobs
        assert all(heard(topic) == numbered(0, 10) for topic in others)


async def test_more_than_it_can_hold_is_refused_at_the_start(tmp_path):
    with pytest.raises(StreamschedError, match=r"needs 256 subscriptions.*allows 255.*--broker"):
        async with embedded(tmp_path, filters=[f"{number}/#" for number in range(128)]):
            pass
