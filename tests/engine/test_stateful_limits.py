"""Any mix of limits, through answers, `configure` and crashes, beside the plain rules."""

from itertools import count

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support.rate_jobs import limits
from tests.support.rate_oracle import PlainJob, PlainLane
from tests.support.rig import Rig

GATES = {
    "count_from": ["answer"],
    "cost_rate": [{"input": "6/4", "output": "4/7"}, {"output": "5/3"}],
    "group_rate": ["1/3"],
    "group_max_unacked": [1, 2],
    "groups": [{"a*": {"rate": "2/5"}, "b": {"max_unacked": 1}}],
    "prefer": [["priority"], ["priority", "turns"]],
}
COSTS = st.fixed_dictionaries({"input": st.integers(1, 4), "output": st.integers(0, 4)})
RATE = "3/7"  # as long as any window above, so that the lane remembers enough for each


class LaneBesidePlainRules(RuleBasedStateMachine):
    def start(self, gates):
        self.rig = Rig(clock="manual", rate=RATE, ack_timeout=10**6, max_attempts=99, **gates)
        self.plain, self.gates, self.orders = (
            PlainLane(limits("rate", RATE), acks=True),
            {},
            count(),
        )
        self.owed = self.alarms_seen = 0
        self.follow(gates)

    def follow(self, changed):
        gates, plain = self.gates, self.plain
        gates |= changed
        costs = (f"{name} {text}" for name, text in gates.get("cost_rate", {}).items())
        plain.cost = limits("cost_rate", *costs)
        plain.count_from_answer = "count_from" in gates
        rate = limits("group_rate", *filter(None, [gates.get("group_rate")]))
        cap = gates.get("group_max_unacked")
        plain.rules = {
            pattern: (
                limits("", its["rate"]) if "rate" in its else rate,
                its.get("max_unacked", cap),
            )
            for pattern, its in {**gates.get("groups", {}), "*": {}}.items()
        }

    @rule(
        span=st.integers(1, 25),
        cost=COSTS,
        group=st.sampled_from([None, "a1", "a2", "b", "c"]),
        priority=st.integers(0, 1),
        copies=st.integers(1, 4),
    )
    def submit(self, span, cost, group, priority, copies):
        for _ in range(copies):
            now, order = self.plain.now, next(self.orders)
            self.plain.pending.append(PlainJob(str(order), now, now + span, order, cost, group))
            job = {"id": str(order), "cost": cost, "group": group, "priority": priority}
            assert self.rig.one(deadline_in=span, **job)["status"] == "accepted"

    @rule(slots=st.integers(1, 4))
    def advance(self, slots):
        plain, to = self.plain, self.plain.now + slots
        self.rig.advance(to)
        while plain.now < to:
            went = [job for job, slot in self.rig.ran if slot == plain.now]
            if "prefer" in self.gates:
                by_id = {job.id: job for job in plain.pending}
                assert not plain.run_as_told([by_id[each] for each in went]) or plain.cost
            else:
                assert [job.id for job in plain.run()] == went
            plain.expire()

    @precondition(lambda self: self.plain.unanswered)
    @rule(
        pick=st.integers(0, 9), cost=st.none() | COSTS, status=st.sampled_from(["done", "failed"])
    )
    def answer(self, pick, cost, status):
        plain = self.plain
        plain.answer(job := plain.unanswered[pick % len(plain.unanswered)], cost)
        self.rig.one("acks", id=job.id, status=status, cost=cost)
        if status == "failed" and job.deadline > plain.now:
            plain.pending.append(job)
        if cost:
            self.forgive()

    @rule(data=st.data())
    def configure(self, data):
        name = data.draw(st.sampled_from(self.configurable))
        changed = {name: data.draw(st.sampled_from(GATES[name]))}
        assert self.rig.one("control", op="configure", **changed)["status"] == "ok"
        self.follow(changed)
        self.forgive()

    @rule()
    def crash(self):
        self.rig.wait("1s")
        self.rig.restart()

    def forgive(self):
        """Earlier warnings need no longer come true."""
        self.owed, self.alarms_seen = 0, len(self.rig.alarms())

    @invariant()
    def every_warning_is_true(self):
        for alarm in self.rig.alarms()[self.alarms_seen :]:
            self.owed = max(0, self.owed + alarm.get("misses", -(alarm["type"] == "missed")))
        self.alarms_seen, status = len(self.rig.alarms()), self.rig.status()
        doomed = list(self.plain.future().values()).count(None)
        assert max(self.owed, status["unavoidable_misses"]) <= doomed
        assert status["pending"] == len(self.plain.pending)


@pytest.mark.parametrize("examples", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("names", [*([name] for name in GATES), list(GATES)], ids="+".join)
def test_it_follows_the_rules_and_every_warning_is_true(names, examples):
    choices = {name: st.sampled_from(GATES[name]) for name in names}

    class WithGates(LaneBesidePlainRules):
        configurable = names

        @initialize(
            gates=st.fixed_dictionaries({}, optional=choices) | st.fixed_dictionaries(choices)
        )
        def begin(self, gates):
            self.start(gates)

    bounds = settings(max_examples=examples, stateful_step_count=30, phases=[Phase.generate])
    run_state_machine_as_test(WithGates, settings=bounds)
