"""The lanes of one run, and the producers, workers and operator that use them."""

import json
from datetime import datetime
from itertools import count
from zoneinfo import ZoneInfo

from streamsched.settings.lanes import EngineSettings
from tests.simulation.broker import REFUSED_TOPIC
from tests.simulation.record import MS, SECOND, Inbound, LanePlan
from tests.simulation.timeline import START_WALL

_FEATURES = ("cancel", "amend", "key", "forward", "recur", "pause", "configure", "nonsense", "ack")
_FEATURES += ("group", "rerun", "plain")
_LIMITS = ("rate", "cost_rate", "group_rate")
_GROUPS = "gh"
_ZONE = "Europe/Berlin"
_FAR = 500  # slots past any deadline, with room for every retry


class Users:
    def __init__(self, timeline, broker, random):
        self._timeline = timeline
        self._broker = broker
        self.random = random
        self._numbers = count(1)
        limits = {"remember_ids": "30d", "max_ahead": "3d"}
        if random.random() < 0.15:
            limits["max_pending"] = 15
        if random.random() < 0.15:
            limits["max_outgoing"] = 12
        config = {"lanes": {}, "templates": {}, "limits": limits}
        self._lanes = {}
        for name in "abc"[: random.randint(1, 3)]:
            on_demand = random.random() < 0.25
            lane = LaneUser(self, f"{name}-1" if on_demand else name, "max_pending" in limits)
            table, key = ("templates", f"{name}-*") if on_demand else ("lanes", name)
            config[table][key] = lane.config
            self._lanes[lane.plan.name] = lane
            broker.record.lanes[lane.plan.name] = lane.plan
        self.settings = EngineSettings.model_validate(config)
        broker.on_publish = self._hear

    @property
    def wall(self):
        return self._timeline.wall

    def number(self):
        return next(self._numbers)

    def start(self, until):
        for lane in self._lanes.values():
            for _ in range(self.random.randint(15, 60)):
                self._timeline.at(self.random.randrange(until), lane.act)

    def wind_up(self):
        for lane in self._lanes.values():
            lane.wind_up()

    def run_out(self):
        for lane in self._lanes.values():
            lane.run_out()

    def look_up_all(self):
        for name, lane in self._lanes.items():
            self.send(name, "jobs", [{"op": "lookup", "id": job} for job in lane.jobs], "final")

    def send(self, lane, channel, items, label="item"):
        items = [{**item, "ref": f"{label}{self.number()}"} for item in items]
        bare = len(items) == 1 and self.random.random() < 0.5
        message = Inbound(lane, channel, items, json.dumps(items[0] if bare else items).encode())
        self.post(message)
        return message

    def post(self, message):
        if message not in self._broker.record.inbound:
            message.sent = self._timeline.now
            self._broker.record.inbound.append(message)
        self._broker.accept(message)

    def later(self, delay, action, *arguments):
        self._timeline.after(delay, action, *arguments)

    def _hear(self, message):
        if "/dispatch" not in message.topic or not (dispatch := json.loads(message.body)).get(
            "ack"
        ):
            return
        for _ in range(self.random.choice((0, 1, 1, 1, 1, 2))):
            answer = {
                "id": dispatch["id"],
                "status": self.random.choice(("done", "done", "failed")),
            }
            if self.random.random() < 0.8:
                answer["attempt"] = dispatch["attempt"]
            answer |= self._lanes[dispatch["lane"]].wish_for(answer)
            delay = self.random.choice((0, 5 * MS, 50 * MS, 400 * MS))
            self.later(delay, self.send, dispatch["lane"], "acks", [answer])


class LaneUser:
    def __init__(self, users, name, may_be_full):
        self.jobs = []
        self._users = users
        self._random = random = users.random
        self._position = 0  # how far this producer has moved a stream or manual lane
        self._series = []
        self._wishing = True
        plain = random.random() < 0.3
        self._uses = [each for each in _FEATURES if not plain and random.random() < 0.5]
        clock = random.choice(("wall", "wall", "stream", "manual"))
        slot = random.choice((20, 50, 100)) * MS if clock == "wall" else 1
        self._unit = slot  # what its spans are multiples of
        self.plan = plan = LanePlan(
            name=name,
            clock=clock,
            slot=slot,
            machines=random.choice((1, 1, 2, 3)),
            overload=random.choice(("warn", "reject", "shed")),
            on_miss=random.choice(("drop", "drop", "late")),
            ack_timeout=random.randint(1, 6) * slot if "ack" in self._uses else None,
            max_attempts=random.randint(1, 4),
            blackouts=[],
            recurring=[],
            may_be_full=may_be_full,
        )
        shared = ("clock", "machines", "overload", "on_miss", "max_attempts")
        self.config = config = {key: getattr(plan, key) for key in shared}
        config.update(forward_allow=["devices/#"], horizon=random.choice((1, 8, 30)))
        config["dispatch_per_machine"] = random.random() < 0.2
        if plan.wall:
            config["slot"] = self._span(1)
            if plan.overload != "warn" and random.random() < 0.3:
                config["margin"] = random.randint(1, 2)
        if plan.ack_timeout:
            config["ack_timeout"] = self._span(plan.ack_timeout // slot)
        if random.random() < 0.3:
            config["blackouts"] = [self._blackout()]
        if "recur" in self._uses and random.random() < 0.5:
            config["recurring"] = plan.recurring = [self._recur()]
        if not plain or random.random() < 0.5:
            self._add_limits()
        if "plain" in self._uses and "-" not in name:
            plan.plain_span, plan.latest_only = 12 * slot, random.random() < 0.5
            rule = {"topic": f"paced/{name}/+", "forward_to": f"plain/{name}/{{1}}"}
            config["intake"] = [
                rule | {"deadline_in": self._span(12), "latest_only": plan.latest_only}
            ]

    def _add_limits(self):
        random, plan, config = self._random, self.plan, self.config
        if random.random() < 0.4:
            plan.rates = {
                name: [self._limit(name)] for name in random.sample(_LIMITS, random.randint(1, 2))
            }
            config |= plan.rates
            if plan.wall and random.random() < 0.5:
                self._unit, plan.slot, config["slot"] = plan.slot, 2 * MS, "2ms"
        if "group" in self._uses and random.random() < 0.4:
            config["ordered"] = plan.ordered = True
        if plan.ack_timeout and random.random() < 0.3:
            config["max_unacked"] = plan.max_unacked = random.randint(1, 3)
        if plan.ack_timeout and random.random() < 0.4:
            plan.holds, config["retry_backoff"] = True, [self._span(0), self._span(2)]

    def _limit(self, name):
        amount = self._random.randint(1, 4) * (5 if name == "cost_rate" else 1)
        return f"{amount}/{self._span(self._random.randint(1, 6))}"

    def wish_for(self, answer):
        """What a worker asks for beside its answer."""
        if not (
            self._wishing
            and self.plan.holds
            and answer["status"] == "failed"
            and self._random.random() < 0.5
        ):
            return {}
        hold = self._random.choice(({}, {"hold": "lane"}, {"hold": "group"}))
        return {"retry_in": self._span(self._random.randint(1, 5)), **hold}

    def act(self):
        random, users, name = self._random, self._users, self.plan.name
        feature = random.choice(_FEATURES) if random.random() < 0.4 else None
        if feature in self._uses and feature in ("pause", "configure"):
            users.send(name, "control", [self._control(feature)])
        elif self.plan.plain_span and random.random() < 0.4:
            body, topic = b"%d" % users.number(), f"paced/{name}/{random.choice('mn')}"
            users.post(Inbound(name, "intake", [], body, topic=topic))
        elif feature in self._uses and feature == "key":
            self._update_a_key_twice()
        elif feature in self._uses and feature == "nonsense":
            users.post(Inbound(name, "jobs", [], random.choice((b"{", b"[]", b"nul"))))
        else:
            items = [self._item() for _ in range(random.choice((1, 1, 1, 2, 3, 8)))]
            message = users.send(name, "jobs", items)
            if random.random() < 0.05 and all("op" not in item for item in items):
                users.later(random.randrange(300 * MS), users.post, message)

    def _update_a_key_twice(self):
        """The first comes behind a burst, so may be refused, and is repeated after the second."""
        users, name, key = self._users, self.plan.name, self._random.choice("xyz")
        users.send(name, "jobs", [self._submit() for _ in range(6)])
        first = users.send(name, "jobs", [self._submit(key)])
        delay = self._random.randrange(150 * MS)
        users.later(delay, lambda: users.send(name, "jobs", [self._submit(key)]))
        users.later(delay + self._random.randrange(150 * MS), users.post, first)

    def wind_up(self):
        self._wishing = False  # a hold spends no attempt, so holds could go on for ever
        if "pause" in self._uses:
            self._users.send(self.plan.name, "control", [{"op": "resume"}])
        for series in self._series:
            self._users.send(self.plan.name, "jobs", [{"op": "cancel", "id": series}])

    def run_out(self):
        if not self.plan.wall:
            self._position += _FAR * (4 if self.plan.max_unacked else 1)
            self._users.send(self.plan.name, "jobs", [{"op": "advance", "to": self._position}])

    def _item(self):
        random = self._random
        if not self.plan.wall and random.random() < (0.3 if self.plan.clock == "manual" else 0.05):
            self._position += random.choice((0, 1, 1, 2, 3, 9))
            return {"op": "advance", "to": self._position}
        feature = random.choice(_FEATURES) if self.jobs else None
        if feature not in self._uses:
            return self._submit()
        recent = random.choice(self.jobs[-6:]) if self.jobs else None
        if feature == "cancel":
            return {"op": random.choice(("cancel", "cancel", "lookup")), "id": recent}
        if feature == "amend":
            changes = {"payload": [recent, self._users.number()], "priority": random.randrange(3)}
            window = {} if self.plan.ordered else random.choice(({}, self._window()))
            return {"op": "amend", "id": recent, **changes, **window}
        if feature == "group" and random.random() < 0.2:
            token = f"t{self._users.number()}"
            return {"op": "cancel", "group": "doomed", "token": token}
        if feature == "recur" and random.random() < 0.3:
            if len(self._series) < 2:
                return {"op": "recur", **self._recur()}
            return {"op": "cancel", "id": random.choice(self._series)}
        if feature == "nonsense":
            return random.choice(
                ({"op": "check", **self._window()}, {"op": "submit", "dedline": 1})
            )
        return self._submit()

    def _submit(self, key=None):
        random, job = self._random, f"j{self._users.number()}"
        if self.plan.clock == "stream":
            self._position += random.choice((0, 0, 0, 1, 1, 2))
        item = {"id": job, "payload": [job, 0], "priority": random.randrange(3), **self._window()}
        if "cost_rate" in self.plan.rates:
            item["cost"] = random.randint(1, 5)
        if ("group" in self._uses or self.plan.rates) and random.random() < 0.7:
            item["group"] = random.choice([*_GROUPS, "doomed"])
            if self.plan.ordered and self.plan.clock != "stream":
                item = {name: value for name, value in item.items() if "release" not in name}
        if "rerun" in self._uses and random.random() < 0.3:
            item["rerun"] = "once"  # no repeat of it may run it again
        if key or ("key" in self._uses and random.random() < 0.5):
            item["key"] = key or random.choice("xyz")
        if "forward" in self._uses and random.random() < 0.5:
            item["forward_to"] = REFUSED_TOPIC if random.random() < 0.1 else "devices/lamp"
        if (
            "nonsense" in self._uses
            and not item.keys() & {"key", "group"}
            and random.random() < 0.05
        ):
            del item["id"]
        else:
            self.jobs.append(job)
        return item

    def _window(self):
        random = self._random
        wait = random.choice((0, 0, 0, 1, 3, 10))
        length = random.choice((0, 1, 2, 2, 3, 3, 5, 5, 8, 20))
        if self.plan.clock == "stream":
            release = max(0, self._position - (wait if random.random() < 0.1 else 0))
            return {"release": release, "deadline": release + length}
        if self.plan.wall and random.random() < 0.6:
            window = {"release_in": self._span(wait), "deadline_in": self._span(wait + length)}
        else:
            window = {"release": self._instant(wait), "deadline": self._instant(wait + length)}
        return window if wait else dict(list(window.items())[1:])

    def _recur(self):
        random = self._random
        self._series.append(series := f"r{self._users.number()}")
        period, offset, length = random.randint(4, 9), random.randrange(4), random.randint(2, 12)
        spans = {"period": period, "offset": offset, "deadline_in": length}
        return {"id": series, **{key: self._span(slots) for key, slots in spans.items()}}

    def _control(self, feature):
        random, slots = self._random, self._random.randint(2, 15)
        if feature == "pause":
            endings = ({}, {"resume_in": self._span(slots)}, {"until": self._instant(slots)})
            return random.choice(({"op": "resume"}, {"op": "pause", **random.choice(endings)}))
        if self.plan.rates and random.random() < 0.5:
            name = random.choice(list(self.plan.rates))
            return {"op": "configure", name: [self._limit(name)]}
        if self.plan.wall and random.random() < 0.4:
            return {"op": "configure", "slot": f"{random.choice((20, 50, 100))}ms"}
        return {"op": "configure", "machines": random.randint(1, 3)}

    def _blackout(self):
        random = self._random
        if not self.plan.wall:
            start = random.randrange(40)
            self.plan.blackouts.append((start, end := start + random.randint(1, 10)))
            return {"start": start, "end": end}
        if random.random() < 0.5:
            start = START_WALL + random.randrange(3000) * MS
            self.plan.blackouts.append((start, end := start + random.randint(1, 700) * MS))
            return {"start": start / SECOND, "end": end / SECOND}
        start = START_WALL + random.randrange(3) * SECOND
        self.plan.blackouts.append(edges := (start, start + SECOND))
        local = [datetime.fromtimestamp(edge // SECOND, ZoneInfo(_ZONE)) for edge in edges]
        return {"start": f"{local[0]:%H:%M:%S}", "end": f"{local[1]:%H:%M:%S}", "timezone": _ZONE}

    def _span(self, slots):
        return f"{slots * self._unit // MS}ms" if self.plan.wall else slots

    def _instant(self, slots):
        if self.plan.wall:
            return (self._users.wall + slots * self._unit) // MS / 1000
        return self._position + slots
