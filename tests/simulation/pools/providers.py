"""Pools under limits as providers count them, with preferences and a cap on each group."""

from collections import Counter

from tests.simulation.evidence import span
from tests.simulation.pools.checker import check, lanes_of
from tests.simulation.pools.users import PoolUser, PoolUsers
from tests.simulation.pools.world import PoolWorld
from tests.simulation.record import SECOND

_CAPS = {"g": 1, "h": 2}


class _User(PoolUser):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        config, random = self.plan.config, self._random
        self._uses.append("group")
        config["overload"] = random.choice(("warn", "shed"))
        config["prefer"] = random.choice(([], "turns", ["priority", "turns"]))
        if random.random() < 0.7:
            config["count_from"] = "answer"
            config["rate"] = self.plan.rates.setdefault("rate", [f"{random.randint(3, 8)}/200ms"])
        if random.random() < 0.5:
            config["groups"] = {group: {"max_unacked": most} for group, most in _CAPS.items()}
        self._names_costs = "cost_rate" not in config and random.random() < 0.5
        if self._names_costs:
            config["cost_rate"] = {"input": "20/300ms", "output": "500/calendar minute"}

    def outcome(self, job):
        return super().outcome(job) | self._costs(least=0)

    def _job(self):
        return super()._job() | self._costs(least=1)

    def _costs(self, least):
        cost = {name: self._random.randint(least, 5) for name in ("input", "output")}
        return {"cost": cost} if self._names_costs else {}


class _Users(PoolUsers):
    user_class = _User


def no_group_is_over_its_cap(lane):
    full = 0
    for number, dispatch in enumerate(lane.dispatches if "groups" in lane.plan.config else ()):
        if most := _CAPS.get(group := dispatch.get("group")):
            held = [each for each in lane.held_at(number) if each.get("group") == group]
            lane.require(len(held) < most, "a group is over its cap", dispatch, *held)
            full += len(held) == most - 1
    return Counter({"group caps filled": full})


def a_job_counts_until_a_window_after_its_answer(lane):
    if "count_from" not in lane.plan.config:
        return Counter()
    amount, window = lane.plan.rates["rate"][0].split("/")
    full = 0
    for number, dispatch in enumerate(lane.dispatches):
        since = dispatch.at - span(window)
        if lane.record.steps(since - SECOND, dispatch.at):
            continue
        counted = [
            each
            for each in lane.dispatches[:number]
            if not any(answer.message.sent <= since for answer in lane.answers(each))
            and not lane.cancels(each)
            and lane.is_entitled(each, dispatch.at)
        ]
        lane.require(len(counted) < int(amount), "an answer's window is cut short", dispatch)
        full += len(counted) == int(amount) - 1
    return Counter({"windows filled until answers": full})


class ProviderWorld(PoolWorld):
    users_class = _Users

    @staticmethod
    def check(record):
        tally = check(record)
        for lane in lanes_of(record):
            tally += no_group_is_over_its_cap(lane)
            tally += a_job_counts_until_a_window_after_its_answer(lane)
        return tally
