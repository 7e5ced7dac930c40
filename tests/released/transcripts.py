"""Seeded scripts, and all that the service says when they are played on the rig.

A line with ">" is a step of the script. The lines under it are what came back during that step,
topic by topic. To compare two checkouts, run this in each and diff the folders:

    python -m tests.released.transcripts --seeds 400 --seed 0 --to DIR
"""

import argparse
import copy
import json
import logging
import random
import re
from collections import Counter
from pathlib import Path

from tests.support.rig import Rig

START_S = 1_894_017_600  # the rig's start, in Unix seconds
STEPS = 70
GROUPS = ("g", "h", "i")
KEYS = ("k", "l", "m")


class Script:
    """Settings and steps, which depend on the seed alone. Spans are drawn in units."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.clock = ("wall", "manual", "wall", "stream", "wall")[seed % 5]
        self.wall = self.clock == "wall"
        self.paced = seed % 2 == 1
        self.now = 0  # in units, which on a wall lane are 100 ms
        self.ids, self.tokens = ["j0"], 0
        self.lane = self.lane_settings()
        self.settings = {"lanes": {"a": self.lane}}
        if self.maybe(0.25):
            self.settings["templates"] = {"t-*": {"clock": self.clock, "on_miss": "late"}}
        if self.maybe(0.15):
            self.settings["limits"] = {"max_pending": self.between(5, 12)}
        weights = {
            self.submit: 30,
            self.pass_time: 22,
            self.work: 16 if "ack_timeout" in self.lane else 0,
            self.intake: 7 if "intake" in self.lane else 0,
            self.amend: 4,
            self.cancel: 3,
            self.ask: 5,
            self.recur: 2,
            self.pause: 3,
            self.configure: 2,
            self.mistake: 1,
            self.status: 6,
            self.outage: 4,
            self.silence: 3,
            self.step_clock: 2 if self.wall else 0.3,
        }
        kinds = self.random.choices(list(weights), list(weights.values()), k=STEPS)
        self.steps = [step for kind in [*kinds, self.drain] for step in kind()]

    def maybe(self, chance):
        return self.random.random() < chance

    def between(self, low, high):
        return self.random.randint(low, high)

    def pick(self, *choices):
        return self.random.choice(choices)

    def some(self, **options):
        """Each option is a chance and a value."""
        return {name: value for name, (chance, value) in options.items() if self.maybe(chance)}

    def span(self, low, high):
        if self.wall:
            return f"{self.between(low, high) * 100 + self.pick(0, 0, 0, 30, 75)}ms"
        return self.between(low, high)

    def instant(self, low, high):
        units = max(0, self.now + self.between(low, high))
        return START_S + units / 10 if self.wall else units

    def token(self):
        """Now and then it repeats the last one."""
        self.tokens += self.maybe(0.8)
        return f"t{self.tokens}"

    def known_id(self):
        return self.pick(*self.ids[-self.pick(3, 6, 40) :])

    def limit(self, name):
        low, high = {"rate": (1, 4), "cost_rate": (4, 10), "group_rate": (1, 2)}[name]
        limits = [f"{self.between(low, high)}/{self.span(2, 8)}"]
        if self.maybe(0.25):
            limits.append(f"{self.between(2 * high, 3 * high)}/{self.span(20, 50)}")
        return limits

    def lane_settings(self):
        lane = {"clock": self.clock, "overload": self.pick("warn", "warn", "reject", "shed")}
        lane |= self.some(
            on_miss=(0.3, "late"),
            ordered=(0.35, True),
            machines=(0.35, self.between(1, 3)),
            default_deadline_in=(0.3, self.span(5, 20)),
            ack_timeout=(0.6, self.span(4, 20)),
            horizon=(0.8, self.between(10, 30) if not self.wall else self.span(10, 30)),
            recurring=(0.15, [{"id": "beat", "period": self.span(15, 30)}]),
            on_stale=(0.25, "miss"),
            forward_expiry=(0.2, False),
        )
        lane |= {"forward_allow": ["dev/#"], "forward_retain": True, "forward_qos0": True}
        if self.paced:
            names = self.random.sample(("rate", "cost_rate", "group_rate"), self.pick(1, 1, 2, 3))
            lane |= {name: self.limit(name) for name in names}
        if self.wall and self.maybe(0.3 if self.paced else 0.6):
            lane["slot"] = self.pick("50ms", "100ms", "250ms")
        if "machines" in lane and self.maybe(0.2):
            lane["dispatch_per_machine"] = True
        if "ack_timeout" in lane:
            lane |= self.some(
                max_unacked=(0.4, self.between(1, 4)),
                max_attempts=(0.4, self.between(1, 4)),
                retry_backoff=(0.5, [self.span(1, 3), self.span(3, 8)]),
            )
        if self.wall and lane["overload"] != "warn" and self.maybe(0.4):
            lane["margin"] = self.between(1, 3)
        if self.maybe(0.35):
            starts = [self.between(3, 150) for _ in range(self.between(1, 3))]
            lane["blackouts"] = [
                {"start": self.instant(at, at), "end": self.instant(at + 2, at + 12)}
                for at in starts
            ]
            if self.wall and self.maybe(0.5):
                weekly = {"start": "13:00:04", "end": "13:00:06", "timezone": "Europe/Berlin"}
                lane["blackouts"].append(weekly)
        if self.maybe(0.4):
            rule = {"topic": "in/+", "forward_to": "dev/{1}", "deadline_in": self.span(3, 20)}
            rule |= self.some(
                latest_only=(0.5, True), on_stale=(0.4, "mark"), cost=(0.3, 2), priority=(0.3, 1)
            )
            lane["intake"] = [rule]
        return lane

    def window(self):
        if self.maybe(0.6 if self.clock == "stream" else 0.2):
            release = self.between(-2, 1 if self.clock == "stream" else 6)
            return {
                "release": self.instant(release, release),
                "deadline": self.instant(release + 1, release + 15),
            }
        if "default_deadline_in" in self.lane and self.maybe(0.3):
            return {}
        if self.maybe(0.2):
            return {"release_in": self.span(1, 5), "deadline_in": self.span(5, 25)}
        dated = self.some(sent_at=(0.06 * self.wall, self.instant(-5, 0)))
        return {"deadline_in": self.span(1, self.pick(4, 12, 60)), **dated}

    def cargo(self):
        cargo = self.some(
            group=(
                0.7 if self.lane.keys() & {"ordered", "group_rate"} else 0.4,
                self.pick(*GROUPS),
            ),
            cost=(0.7 if "cost_rate" in self.lane else 0.1, self.between(1, 5)),
            priority=(0.3, self.between(-1, 2)),
            payload=(0.2, self.pick("on", 7, {"n": [1.5, None]}, "grüß")),
            forward_to=(0.12, self.pick("dev/x", "dev/y")),
        )
        if "forward_to" in cargo:
            cargo |= self.some(retain=(0.2, True), qos=(0.2, 0), encoding=(0.2, "json"))
        return cargo

    def job(self):
        if self.maybe(0.1):
            name = {"id": self.known_id(), **self.some(rerun=(0.6, self.token()))}
        elif self.maybe(0.04):
            name = {}
        else:
            self.ids.append(f"j{len(self.ids)}")
            name = {"id": self.ids[-1]}
        return name | self.window() | self.cargo() | self.some(key=(0.2, self.pick(*KEYS)))

    def submit(self):
        lane = "t-1" if "templates" in self.settings and self.maybe(0.15) else "a"
        yield "post", lane, "jobs", [self.job() for _ in range(self.pick(1, 1, 1, 2, 3, 6))]

    def pass_time(self, units=None):
        units = units or self.pick(1, 1, 2, 3, 5, 9)
        self.now += units
        if self.wall:
            yield "wait", f"{units * 100}ms"
            return
        for lane in ("a", "t-1") if "templates" in self.settings else ("a",):
            yield "post", lane, "jobs", [{"op": "advance", "to": self.now}]

    def work(self):
        """The answers are drawn here, and given in turn to whichever dispatches are open."""
        yield "work", [self.answer() for _ in range(self.between(1, 4))]

    def answer(self):
        if self.maybe(0.1):
            return None
        answer = {"status": self.pick("done", "done", "failed")}
        if self.maybe(0.25):
            answer |= {"hold": self.pick("lane", "group"), "retry_in": self.span(2, 12)}
        elif answer["status"] == "failed":
            answer |= self.some(retry_in=(0.3, self.span(0, 6)), detail=(0.2, "no"))
        return answer | self.some(attempt=(0.3, None))

    def intake(self):
        for _ in range(self.pick(1, 1, 3)):
            yield "plain", f"in/{self.pick('x', 'y', 'z')}", f"m{self.between(0, 99)}"

    def amend(self):
        changes = self.some(
            priority=(0.3, self.between(-1, 3)),
            cost=(0.3, self.between(1, 5)),
            payload=(0.2, "new"),
        )
        times = self.window() if self.maybe(0.7) else {}
        yield "post", "a", "jobs", [{"op": "amend", "id": self.known_id(), **changes, **times}]

    def cancel(self):
        if self.maybe(0.12):
            yield "post", "a", "control", [{"op": "cancel_all", "token": self.token()}]
            return
        whom = self.pick(
            {"id": self.known_id()},
            {"id": self.known_id()},
            {"id": self.pick("r1", "r2", "beat")},
            {"key": self.pick(*KEYS), "token": self.token()},
            {"group": self.pick(*GROUPS), "token": self.token()},
        )
        yield "post", "a", "jobs", [{"op": "cancel", **whom}]

    def ask(self):
        question = self.pick(
            {"op": "lookup", "id": self.known_id(), "ref": "q"},
            {
                "op": "list",
                "limit": self.between(1, 4),
                "after": self.pick(0, 0, len(self.ids) // 2),
            },
            {"op": "check", **self.window(), **self.cargo()},
            {"op": "check", "deadline_in": self.span(1, 3), **self.cargo()},
        )
        yield "post", "a", "jobs", [question]

    def recur(self):
        series = {"period": self.span(8, 30), **self.some(offset=(0.5, self.span(0, 5)))}
        if self.wall and self.maybe(0.25):
            series = {"cron": "* * * * *", "timezone": "Europe/Berlin"}
        series |= self.some(deadline_in=(0.5, self.span(3, 8))) | self.cargo()
        yield "post", "a", "jobs", [{"op": "recur", "id": self.pick("r1", "r2"), **series}]

    def pause(self):
        end = self.pick(
            {}, {}, {"resume_in": self.span(2, 12)}, {"until": self.instant(2, 12)}, None
        )
        if end is not None:
            yield "post", "a", "control", [{"op": "pause", **end}]
            yield from self.meanwhile(self.status, self.outage)
        if not end or self.maybe(0.3):
            yield "post", "a", "control", [{"op": "resume", **self.some(holds=(0.5, True))}]

    def meanwhile(self, *more):
        for _ in range(self.between(1, 3)):
            yield from self.pick(self.submit, self.submit, self.pass_time, self.pass_time, *more)()

    def capacity(self):
        options = [{"machines": self.between(1, 3)}]
        if self.wall:
            options.append({"slot": self.pick("20ms", "100ms", "200ms")})
        if self.paced or self.maybe(0.3):
            names = ("rate", "cost_rate", "group_rate")
            options += [{name: self.limit(name) if self.maybe(0.75) else []} for name in names]
        return self.pick(*options)

    def configure(self):
        yield "post", "a", "control", [{"op": "configure", **self.capacity()}]

    def mistake(self):
        yield self.pick(
            ("post", "a", "jobs", [{"dedline": 3}, self.job()]),
            ("post", "a", "jobs", [{**self.job(), "forward_to": "other/x"}]),
            ("post", "a", "jobs", [{**self.job(), "cost": 99}]),
            ("post", "a", "acks", [{"id": self.known_id(), "status": "done"}]),
            ("post", "a", "acks", [{"id": self.known_id(), "status": "failed", "attempt": 1}]),
            ("post", "nowhere", "jobs", [self.job()]),
        )

    def status(self):
        self.now += 6 * self.wall
        yield ("status",)

    def outage(self):
        units = self.pick(0, 0, 2, 6, 15, 40)
        if self.maybe(0.04):
            units = 650
        self.now += units * self.wall
        kind = self.pick("crash", "stop", "reconnect")
        if kind == "reconnect":
            yield "reconnect", f"{units * 100}ms"
            return
        if kind == "stop":
            yield ("stop",)
        changed = (
            self.pick(self.capacity(), {"ordered": self.maybe(0.5)}) if self.maybe(0.2) else {}
        )
        yield "restart", f"{units * 100}ms", changed

    def silence(self):
        """The broker confirms nothing, or refuses a topic, or the disk hangs."""
        name, during, after = self.pick(
            ("confirming", False, True),
            ("confirming", False, True),
            ("committing", False, True),
            ("refusing", [self.pick("streamsched/a/dispatch", "dev/x")], []),
        )
        yield "set", name, during
        yield from self.meanwhile(self.work)
        if self.maybe(0.5):
            yield from self.outage()
        yield "set", name, after

    def step_clock(self):
        units = self.pick(-50, -15, -4, 4, 15, 50)
        self.now += units * self.wall
        yield "step_clock", units / 10

    def drain(self):
        yield "post", "a", "control", [{"op": "resume"}]
        yield from self.pass_time(20)
        yield "post", "a", "jobs", [{"op": "list", "limit": 5}]
        yield from self.status()


def _text(value):
    """JSON with sorted keys, less the quotes and the date that would fill most of each line."""
    text = json.dumps(value, sort_keys=True, separators=(" ", "="), ensure_ascii=False)
    return re.sub(r'(?<!\\)"([A-Za-z_]\w*)"=', r"\1=", text).replace("2030-01-07T12:", "~")


def _as_released(message):
    """Later releases may add fields, and these have been added."""
    if message["type"] == "status":
        return _without(message, "kept", "pool", "intake", "prefer", "count_from")
    if message["type"] != "receipt":
        return _without(message, "topic")
    results = []
    for result in message["results"]:
        if "jobs" in result:
            result = {**result, "jobs": [_without(job, "detail") for job in result["jobs"]]}
        ended = result["status"] == "ok" and "state" in result
        results.append(_without(result, "reason", "detail", "held") if ended else result)
    return {**message, "results": results}


def _without(fields, *names):
    return {name: value for name, value in fields.items() if name not in names}


class Player:
    def __init__(self, settings):
        self.lines = [f"> settings {_text(settings)}"]
        self.rig = Rig(settings=copy.deepcopy(settings))
        self.read = Counter()
        self.open = []
        self.listen()

    def play(self, kind, *details):
        if kind != "work":
            self.lines.append(" ".join([">", kind, *map(_text, details)]))
        getattr(self, kind)(*details)
        self.listen()

    def listen(self):
        """Write down what is new, and say whether there was any."""
        before = len(self.lines)
        for topic, messages in sorted(self.rig.sent.items()):
            first, self.read[topic] = self.read[topic], len(messages)
            if topic.endswith("/status"):
                continue
            for number, message in enumerate(messages[first:], first):
                self.lines.append(f"{topic} {self.describe(topic, number, message)}")
            if topic.startswith("dev/") and first < len(messages):
                retain, qos, properties = self.rig.how[topic]
                self.lines[-1] += f" {_text([bool(retain), qos, properties or None])}"
        return len(self.lines) > before

    def describe(self, topic, number, message):
        if not isinstance(message, dict):
            return repr(bytes(message))
        if message.get("ack"):
            self.open.append(message)
        # What the topic implies is left out only while it is right.
        lane, channel = topic.split("/")[:2]
        implied = [("lane", lane), ("type", channel.removesuffix("s"))]
        message = _as_released(message)
        text = _text(dict(each for each in message.items() if each not in implied))[1:-1]
        left_at = self.rig.left_at[number : number + 1] if topic == "a/dispatch" else ()
        return text + "".join(f" @{seconds:.4f}" for seconds in left_at)

    def post(self, lane, channel, items):
        self.rig.post(*items, lane=lane, channel=channel)
        self.rig.wait("1ms")

    def work(self, answers):
        """None leaves a dispatch unanswered, and an attempt of None is not given."""
        acks = []
        for answer, dispatch in zip(answers, self.open, strict=False):
            if answer:
                ack = {"id": dispatch["id"], "attempt": dispatch["attempt"], **answer}
                acks.append({name: value for name, value in ack.items() if value is not None})
        del self.open[: len(answers)]
        # Workers that fell far behind would answer only jobs that had timed out.
        del self.open[:-5]
        if acks:
            self.play("post", "a", "acks", acks)
        else:
            self.rig.wait("1ms")

    def status(self):
        """While a lane is busy, what its last status holds depends on when that was sent."""
        self.rig.wait("300ms")
        self.listen()
        self.rig.wait("300ms")
        if self.listen():
            return
        for topic, messages in sorted(self.rig.sent.items()):
            if topic.endswith("/status") and messages and (status := messages[-1]):
                # On a wall lane, the slot and the slack also say when it was sent.
                timing = {"seq", "time", *(("now", "slack") if status["clock"] == "wall" else ())}
                kept = {name: status[name] for name in status.keys() - timing}
                kept["counts"] = {name: n for name, n in status["counts"].items() if n}
                self.lines.append(f"{topic} {self.describe(topic, 0, kept)}")

    def wait(self, span):
        self.rig.wait(span)

    def plain(self, topic, body):
        self.rig.plain(topic, body.encode())

    def set(self, name, value):
        setattr(self.rig, name, value)
        self.rig.wait(0)

    def stop(self):
        self.rig.stop()

    def restart(self, down_for, changed):
        self.rig.restart(down_for=down_for, **changed)

    def reconnect(self, away_for):
        self.rig.reconnect(away_for=away_for)

    def step_clock(self, seconds):
        self.rig.step_clock(seconds)


def transcript(seed):
    """An error ends it with a line that starts with "!", so that a diff shows where."""
    script = Script(seed)
    player = Player(script.settings)
    try:
        for step in script.steps:
            player.play(*step)
    except Exception as error:
        player.lines.append(f"! {error!r}")
    return "\n".join(player.lines) + "\n"


def main():
    parser = argparse.ArgumentParser(description="Write one transcript for each seed.")
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--to", type=Path, required=True, help="a folder")
    options = parser.parse_args()
    logging.disable()  # the scripts provoke warnings on purpose
    options.to.mkdir(parents=True, exist_ok=True)
    for seed in range(options.seed, options.seed + options.seeds):
        (options.to / f"{seed:04}.txt").write_bytes(transcript(seed).encode())


if __name__ == "__main__":
    main()
