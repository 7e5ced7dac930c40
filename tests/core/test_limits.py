"""The window of one limit, and the capacity of several, against plain sums."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsched.core.calendar import Calendar
from streamsched.core.gates import NEVER, BareLoad
from streamsched.core.limits import Limit, Rates
from streamsched.core.rates.capacity import Capacity
from streamsched.core.windows import LimitWindow
from tests.support.rate_jobs import limits


@given(
    st.integers(1, 12),
    st.integers(1, 9),
    st.lists(st.tuples(st.integers(0, 6), st.integers(1, 8)), max_size=30),
)
def test_a_window_agrees_with_a_plain_sum_even_when_it_is_overfull(amount, width, charges):
    window, past, now = LimitWindow(Limit(amount, width, "cost_rate", measure="cost")), [], 0

    def used(at):
        return sum(cost for slot, cost in past if slot + width > at)

    for gap, cost in charges:
        now += gap
        window.take(BareLoad(cost), now)
        past.append((now, cost))
        ahead = range(now, now + width + 1)
        assert [window.used(at) for at in ahead] == [used(at) for at in ahead]
        free = next((at for at in ahead if used(at) + cost <= amount), NEVER)
        assert window.free_at(BareLoad(cost), now) == free


def test_a_window_forgets_what_has_passed():
    window = LimitWindow(Limit(10, 10**9, "rate 10/1s"))
    for tick in range(10_000):
        window.take(BareLoad(1), tick * 10**8)
    assert len(window._expiries) <= 21


def test_a_limit_of_nothing_is_refused():
    with pytest.raises(ValueError, match="rate 0/5: the amount"):
        Limit(0, 5, "rate 0/5")


@pytest.mark.parametrize(
    "texts",
    [("10/10", "500/600"), ("3/7", "20/60", "70/300"), ("1/4", "100/1000"), ("5/10", "29/60")],
)
def test_capacity_is_what_sending_at_once_achieves(texts):
    chance, windows = (
        random.Random(1),
        [LimitWindow(each) for each in Rates((), limits("rate", *texts)).limits],
    )
    now, end = 700, 4000

    def send(windows, slot, most):
        amount = min(most, *(each.limit.amount - each.used(slot) for each in windows))
        for each in windows:
            each.take(BareLoad(amount), slot)
        return amount

    for slot in range(now):
        send(windows, slot, chance.choice([0, 0, 0, 1, 3]))
    capacity, sent = Capacity(Calendar(100), [each.limit for each in windows]), 0
    ahead = [each.copy() for each in windows]
    for slot in range(now, end):
        assert capacity.between(windows, now, slot) == sent
        sent += send(ahead, slot, 100)
