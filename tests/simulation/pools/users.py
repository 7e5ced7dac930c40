"""The pool lanes of one run, their producers, and whoever starts and stops their workers."""

import json
from itertools import count

from streamsched.settings.lanes import EngineSettings
from tests.simulation.pools.plan import PoolPlan
from tests.simulation.pools.worker import Worker
from tests.simulation.record import MS, SECOND, Inbound

_FEATURES = ("cancel", "key", "group", "retry", "hold", "release")
_WORKER_EVENTS = ("join", "join", "resize", "resize", "stop", "quit", "crash", "freeze", "cut")
_FAULTS_FADE = 4 * SECOND  # no fault that began before the wind-up lasts longer


class PoolUser:
    def __init__(self, name, timeline, broker, random, numbers):
        self.jobs = []
        self._timeline = timeline
        self._broker = broker
        self._random = random
        self._numbers = numbers
        self._workers = {}
        self.winding_up = False
        self._active = 0  # when a job last moved
        self._uses = [each for each in _FEATURES if random.random() < 0.5]
        lease = random.choice((900, 1500, 3000))
        rates = {
            name: [f"{random.randint(2, 6) * unit}/{random.choice((50, 200, 400))}ms"]
            for name, unit in (("rate", 1), ("group_rate", 1), ("cost_rate", 3))
            if random.random() < 0.2
        }
        config = {"pool": True, "lease": f"{lease}ms", **rates, **self._other_settings()}
        self.plan = PoolPlan(name, config, lease * MS, rates)

    def _other_settings(self):
        random = self._random
        config = {
            "max_attempts": random.randint(1, 4),
            "overload": random.choice(("warn", "warn", "reject", "shed")),
            "on_miss": random.choice(("drop", "drop", "late")),
        }
        for chance, settings in (
            (0.15, {"slot": "20ms", "machines": random.randint(1, 3)}),
            (0.25, {"ack_timeout": f"{random.choice((100, 300, 1000))}ms"}),
            (0.2, {"max_unacked": random.randint(1, 4)}),
            (0.2, {"retry_backoff": ["0ms", "100ms"]}),
            (0.4 * ("group" in self._uses), {"ordered": True}),
        ):
            if random.random() < chance:
                config |= settings
        return config

    def start(self, until):
        random, at = self._random, self._timeline.at
        for _ in range(random.randint(0, 3)):
            at(random.randrange(300 * MS), self._join)
        for _ in range(random.randint(2, 12)):
            at(random.randrange(until), self._disturb_a_worker)
        for _ in range(random.randint(10, 30)):
            at(random.randrange(until), self._produce)

    def wind_up(self):
        """Workers that report stay on, so that nothing but a report brings back a lost job."""
        self.winding_up = True
        for worker in self._present():
            worker.loss = 0
            if worker.plan.reports == "nothing":
                worker.stop()
        self._join("seen").loss = 0
        self._active = self._timeline.now + _FAULTS_FADE
        self._close_when_idle()

    def send(self, channel, items, *, receipt=True):
        # A `ready` with a ref is always answered on the worker's topic, so most have none.
        items = [
            item
            if item.get("op") == "ready" and self._random.random() < 0.9
            else {**item, "ref": f"item{next(self._numbers)}"}
            for item in items
        ]
        if not receipt:
            items = [{**item, "receipt": False} for item in items]
        bare = len(items) == 1 and self._random.random() < 0.5
        body = json.dumps(items[0] if bare else items).encode()
        message = Inbound(self.plan.name, channel, items, body, sent=self._timeline.now)
        self._broker.record.inbound.append(message)
        self._broker.accept(message)
        return message

    def hear(self, outbound):
        channel, *rest = outbound.topic.split("/")[2:]
        if channel not in ("dispatch", "results"):
            return
        message = json.loads(outbound.body)
        if message["type"] != "lease":
            self._active = max(self._active, self._timeline.now)
        if channel == "dispatch":
            self._workers[rest[-1]].hear(outbound)
        elif message["state"] in ("failed", "missed", "shed") and self._random.random() < 0.4:
            self._timeline.after(self._random.randrange(300 * MS), self._retry, message)

    def outcome(self, job):
        """How a worker answers this dispatch."""
        random = self._random
        kind = random.choice(("done",) * 6 + ("failed", "failed", "final", "returned"))
        if kind == "done":
            return {"status": "done", "result": [job["payload"], job["seq"]]}
        if kind == "returned":
            return {"status": "returned"}
        answer = {"status": "failed", "detail": f"error {job['seq']}"}
        if kind == "final":
            return answer | {"final": True}
        if "hold" in self._uses and not self.winding_up and random.random() < 0.8:
            answer["retry_in"] = f"{random.choice((50, 200, 500))}ms"
            answer |= random.choice(({}, {"hold": "lane"}, {"hold": "group"}))
        return answer

    def _present(self):
        return [worker for worker in self._workers.values() if not worker.gone]

    def _join(self, reports=None):
        name = f"w{next(self._numbers)}"
        reports = reports or self._random.choice(("seen", "seen", "seen", "holding", "nothing"))
        self._workers[name] = worker = Worker(self, name, reports, self._timeline, self._random)
        self.plan.workers[name] = worker.plan
        return worker

    def _disturb_a_worker(self):
        event = self._random.choice(_WORKER_EVENTS)
        if event == "join" or not self._present():
            self._join()
        else:
            getattr(self._random.choice(self._present()), event)()

    def _close_when_idle(self):
        idle = self._timeline.now > self._active + 2 * self.plan.lease + SECOND
        if idle and not any(worker.running for worker in self._present()):
            self.plan.closed = self._timeline.now
            for worker in self._present():
                worker.stop()
        else:
            self._timeline.after(200 * MS, self._close_when_idle)

    def _produce(self):
        random = self._random
        if "cancel" in self._uses and self.jobs and random.random() < 0.3:
            token = {"token": f"t{next(self._numbers)}"}
            if random.random() < 0.1:
                self.send("control", [{"op": "cancel_all", **token}])
            elif random.random() < 0.2:
                self.send("jobs", [{"op": "cancel", "group": "g", **token}])
            else:
                self.send("jobs", [{"op": "cancel", "id": random.choice(self.jobs[-6:])}])
            return
        message = self.send("jobs", [self._job() for _ in range(random.choice((1, 1, 2, 3, 8)))])
        if random.random() < 0.05:
            self._timeline.after(random.randrange(300 * MS), self._broker.accept, message)

    def _job(self):
        random, number = self._random, next(self._numbers)
        self.jobs.append(f"j{number}")
        job = {
            "id": f"j{number}",
            "payload": number,
            "priority": random.randrange(3),
            "reply_to": random.choice("pq"),
            # A job with an hour cannot hide a stall by missing its deadline.
            "deadline_in": random.choice(("100ms", "500ms", "2s", "1h", "1h")),
        }
        if "release" in self._uses and "ordered" not in self.plan.config and random.random() < 0.3:
            job["release_in"] = "60ms"
        if "cost_rate" in self.plan.rates:
            job["cost"] = random.randint(1, 5)
        if ("group" in self._uses or "group_rate" in self.plan.rates) and random.random() < 0.7:
            job["group"] = random.choice("ghi")
        if "key" in self._uses and random.random() < 0.3:
            job["key"] = random.choice("xyz")
        return job

    def _retry(self, result):
        if "retry" in self._uses and not self.winding_up:
            random = self._random
            which = "state" if random.random() < 0.1 else "id"
            item = {"op": "retry", which: result[which], "token": f"t{next(self._numbers)}"}
            item |= random.choice(({}, {"deadline_in": "1h"}))
            self.send(random.choice(("jobs", "control")), [item])


class PoolUsers:
    user_class = PoolUser

    def __init__(self, timeline, broker, random):
        self._lanes = {}
        numbers = count(1)
        config = {"lanes": {}, "templates": {}, "limits": {"remember_ids": "30d"}}
        for name in "ab"[: random.choice((1, 1, 2))]:
            on_demand = random.random() < 0.25
            lane = self.user_class(
                f"{name}-1" if on_demand else name, timeline, broker, random, numbers
            )
            table, key = ("templates", f"{name}-*") if on_demand else ("lanes", name)
            config[table][key] = lane.plan.config
            self._lanes[lane.plan.name] = lane
            broker.record.lanes[lane.plan.name] = lane.plan
        self.settings = EngineSettings.model_validate(config)
        broker.on_publish = lambda message: self._lanes[message.topic.split("/")[1]].hear(message)

    def start(self, until):
        for lane in self._lanes.values():
            lane.start(until)

    def wind_up(self):
        for lane in self._lanes.values():
            lane.wind_up()

    def run_out(self):
        """A wall lane's clock needs no help."""

    def look_up_all(self):
        for lane in self._lanes.values():
            if lane.jobs:
                lane.send("jobs", [{"op": "lookup", "id": job} for job in lane.jobs])
