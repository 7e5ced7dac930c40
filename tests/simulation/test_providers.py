"""The short form of `python -m tests.simulation --lanes providers`, and proof that it can fail."""

from collections import Counter

import pytest

from streamsched.core.rates.queue import RateQueue
from streamsched.core.rates.rules import DispatchRules
from streamsched.engine.gates.meter import Meter
from streamsched.engine.jobs.backlog import Backlog
from tests.simulation.pools.providers import ProviderWorld
from tests.simulation.record import Violation


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 70), marks=pytest.mark.slow)])
def test_every_promise_holds_through_every_kind_of_fault(seeds):
    tally = sum((ProviderWorld(seed).run().tally for seed in seeds), Counter())
    assert tally["group caps filled"] and tally["windows filled until answers"]


def _counts_from_the_dispatch(monkeypatch):
    take, charge = Meter.take, RateQueue._charge

    def take_and_start(meter, job, at):
        claim = take(meter, job, at)
        meter.answered(job, at)
        return claim

    monkeypatch.setattr(Meter, "take", take_and_start)
    monkeypatch.setattr(Backlog, "note_answered", lambda *_: None)
    monkeypatch.setattr(
        RateQueue, "_charge", lambda *given, **_: charge(*given, until_answer=False)
    )


def _ignores_caps(monkeypatch):
    monkeypatch.setattr(DispatchRules, "shut_by", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [(_counts_from_the_dispatch, "window is cut short"), (_ignores_caps, "over its cap")],
)
def test_a_broken_gate_is_noticed(sabotage, complaint, monkeypatch):
    sabotage(monkeypatch)
    for seed in range(40):
        try:
            ProviderWorld(seed).run()
        except Violation as violation:
            if complaint in str(violation):
                return
    pytest.fail("no run noticed")
