"""A forecast against the plain dispatch rule, on backlogs that grow one job at a time."""

from random import Random

import pytest

from streamsched.core.calendar import Calendar
from streamsched.core.limits import Rates
from streamsched.core.rates.forecast import Forecast
from streamsched.core.rates.queue import RateQueue
from streamsched.core.rates.rules import DispatchRules
from tests.support.rate_jobs import RateJob, limits
from tests.support.rate_oracle import PlainJob, PlainLane


def some(random, kind, most, least=1):
    texts = {
        f"{random.randint(least, most)}/{random.randint(1, 7)}" for _ in range(random.randrange(3))
    }
    return limits(kind, *sorted(texts))


@pytest.mark.parametrize("seed", range(120))
def test_it_takes_a_job_exactly_when_the_rule_then_keeps_them_all(seed):
    random = Random(seed)
    rates = Rates(
        some(random, "rate", 5), some(random, "cost_rate", 12, 5), some(random, "group_rate", 2)
    )
    machines, closed = random.choice([100_000, 1, 2]), random.choice([[], [(3, 6)]])
    options = {"ordered": random.random() < 0.5, "acks": random.random() < 0.5, "on_miss": "drop"}
    queue = RateQueue(Calendar(machines, closed), rates, 0, DispatchRules(**options))
    plain = PlainLane(
        rates.jobs, rates.cost, rates.group, machines=machines, closed=closed, **options
    )
    forecast, deadline, verdicts = None, 3, set()
    for order in range(25):
        deadline = max(1, deadline + random.choice([0, 0, 0, 1, 2, 4, -3]))
        job = PlainJob(
            order, 0, deadline, order, random.randint(1, 5), random.choice([None, *"aabc"])
        )
        queue.add(entry := RateJob.like(job))
        plain.pending.append(job)
        if forecast is None or random.random() < 0.1:
            forecast = Forecast.of(queue, 0, without=entry)
        assert forecast.is_current
        fits = None not in plain.future().values()
        assert forecast.takes(entry, keep=False) is fits
        assert forecast.takes(entry, keep=True) is fits
        verdicts.add(fits)
        if not fits:
            queue.remove(entry)
            plain.pending.remove(job)
    assert True in verdicts
