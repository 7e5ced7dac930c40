"""Every request that changes a backlog, against a plain recomputation of the misses."""

from itertools import count

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from streamsched import Witness
from tests.support.oracle import most_on_time, recount
from tests.support.rig import Rig

offsets = st.integers(0, 4)
picks = st.integers(0, 99)


class LaneAgainstRecomputation(RuleBasedStateMachine):
    @initialize(
        overload=st.sampled_from(["warn", "reject", "shed"]),
        on_miss=st.sampled_from(["drop", "late"]),
        blackout=st.integers(0, 12),
    )
    def start(self, overload, on_miss, blackout):
        self.rig = Rig(
            clock="manual",
            overload=overload,
            on_miss=on_miss,
            ack_timeout=2,
            horizon=5,
            forward_allow=["device"],
            blackouts=[{"start": blackout, "end": blackout + 2}],
        )
        self.overload, self.on_miss, self.machines = overload, on_miss, 1
        self.blackout, self.pause_slots = {blackout, blackout + 1}, set()
        self.ids, self.names = ["none"], count()

    @property
    def lane(self):
        return self.rig.engine.lanes.open["a"]._parts

    def windows(self):
        waiting = [job for job in self.lane.jobs.live.values() if not job.stage and not job.late]
        return [(job.release, job.deadline) for job in waiting]

    def world(self):
        return self.machines, self.lane.backlog.now, self.blackout | self.pause_slots

    def misses(self):
        return len(self.windows()) - most_on_time(self.windows(), *self.world())

    def request(self, channel="jobs", *, may_avert=False, **item):
        """Whatever is asked, warnings must account for each miss, past or still to come."""
        before, seen, windows = self.misses(), len(self.rig.alarms()), self.windows()
        result = self.rig.one(channel, **item)
        alarms = self.rig.alarms()[seen:]
        warned = sum(each["misses"] for each in alarms if each["type"] == "overload")
        grown = self.misses() + sum(each["type"] == "missed" for each in alarms) - before
        assert grown <= warned if may_avert else grown == warned
        if self.overload != "warn":
            # A job that a worker gives back after its deadline can only be late.
            barred = {"arrival", "amend"} | ({"retry"} if self.on_miss == "drop" else set())
            assert all(each.get("cause") not in barred for each in alarms)
        if result["status"] == "rejected":
            assert sorted(self.windows()) == sorted(windows) and not alarms
        return result

    @rule(release=offsets, length=offsets, priority=offsets, key=st.sampled_from([None, None, "k"]))
    def submit(self, release, length, priority, key):
        self.ids.append(f"j{next(self.names)}")
        window = (self.lane.backlog.now + release, self.lane.backlog.now + release + length)
        job = {"release": window[0], "deadline": window[1], "priority": priority, "key": key}
        answer = self.rig.one(op="check", **job)
        if not answer["fits"] and key is None:
            recount(Witness(**answer["witness"]), [*self.windows(), window], *self.world())
        seen = len(self.rig.alarms())
        result = self.request(id=self.ids[-1], forward_to="device", may_avert=bool(key), **job)
        troubles = [each for each in self.rig.alarms()[seen:] if each["type"] != "missed"]
        assert answer["fits"] == (result["status"] == "accepted" and not troubles)

    def pick(self, index):
        return self.ids[-1 - index % min(len(self.ids), 6)]

    @rule(index=picks, deadline_in=offsets)
    def amend(self, index, deadline_in):
        self.request(op="amend", id=self.pick(index), deadline_in=deadline_in, may_avert=True)

    @rule(index=picks)
    def cancel(self, index):
        self.request(op="cancel", id=self.pick(index), may_avert=True)

    @rule(index=picks, status=st.sampled_from(["done", "failed"]))
    def answer(self, index, status):
        self.request("acks", id=self.pick(index), status=status, may_avert=status == "done")

    @rule(period=st.integers(1, 4), offset=offsets)
    def recur(self, period, offset):
        self.ids.append(f"r{next(self.names) % 2}")
        self.request(op="recur", id=self.ids[-1], period=period, offset=offset, may_avert=True)

    @rule(slots=offsets)
    def advance(self, slots):
        self.request(op="advance", to=self.lane.backlog.now + slots)

    @rule(op=st.sampled_from(["pause", "resume", "resume"]), slots=st.sampled_from([None, 1, 3]))
    def pause(self, op, slots):
        length = {"resume_in": slots} if op == "pause" and slots else {}
        self.rig.one("control", op=op, **length)
        self.pause_slots = set(
            range(self.lane.backlog.now, self.lane.backlog.now + length.get("resume_in", 0))
        )

    @rule(machines=st.integers(1, 2))
    def configure(self, machines):
        self.rig.one("control", op="configure", machines=machines)
        self.machines = machines

    @rule()
    def crash(self):
        windows, alarms = sorted(self.windows()), len(self.rig.alarms())
        self.rig.wait("1s")
        self.rig.restart()
        assert (sorted(self.windows()), len(self.rig.alarms())) == (windows, alarms)

    @invariant()
    def status_is_exact(self):
        status = self.rig.status()
        assert status["unavoidable_misses"] == self.misses()
        if status["witness"]:
            recount(Witness(**status["witness"]), self.windows(), *self.world())


TestLaneAgainstRecomputation = LaneAgainstRecomputation.TestCase
TestLaneAgainstRecomputation.settings = settings(max_examples=120, stateful_step_count=30)
