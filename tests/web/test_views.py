import asyncio
import random
import time

import pytest

from streamsched.core.calendar import Calendar
from streamsched.core.scheduler import Scheduler
from streamsched.engine.state.job import NO_OPTIONS, LiveJob
from streamsched.web.pace import Body, Pace, Views
from streamsched.web.sample import RELEASED_JOBS, WAITING_JOBS, Sample, next_closure
from tests.web.node import jobs, offline_node


@pytest.mark.parametrize("seed", range(60))
def test_the_plan_is_how_the_lane_really_goes_on(seed):
    dice = random.Random(seed)
    scheduler = Scheduler(Calendar(dice.randint(1, 3), [(4, 7)]))
    placed, spread = [], dice.choice([0, 3, 40, 200])
    for order in range(dice.choice([20, 100, 400])):
        job = LiveJob(str(order), order, 0, "null", NO_OPTIONS)
        job.release = dice.choice([0, dice.randint(0, spread)])
        job.deadline = job.release + dice.randint(0, 90)
        scheduler.place(job)
        placed.append(job)
    for job in dice.sample(placed, len(placed) // 5):
        scheduler.remove(job)

    sample = Sample(scheduler, 0)
    planned = [(event[0].id, *event[1:]) for event in sample.play() if event]
    real = [(job.id, slot, machine) for job, slot, machine in scheduler.advance(1000)]

    assert len(sample.jobs) <= RELEASED_JOBS + WAITING_JOBS
    assert planned
    assert planned == (real[: len(planned)] if sample.truncated else real)


def test_closures_are_found_however_far_off():
    calendar = Calendar(2, [(3, 5), (2**62, 2**62 + 1)])
    assert next_closure(calendar, 0, 3) is None
    assert next_closure(calendar, 0, 4) == (3, 5)
    assert next_closure(calendar, 4, 9) == (4, 5)
    assert next_closure(calendar, 5, 2**63) == (2**62, 2**62 + 1)


async def test_an_overloaded_lane_beyond_the_exact_floats(http, node):
    now = 2**63 - 11
    node.send("line", {"op": "advance", "to": now - 1}, *jobs(2, now, "old"))
    node.send("line", {"op": "advance", "to": now}, *jobs(5, now + 3, payload="private"))
    view = await node.view(http, "line")

    def rows(part):
        return [(row["id"], row["fate"], int(row["slot"]) - now) for row in view[part]]

    assert rows("past") == [("old0", "ran", -1), ("old1", "missed", 0)]
    assert rows("coming") == [
        *((f"job{n}", "planned", n) for n in range(3)),
        *((f"job{n}", "doomed", 3) for n in (3, 4)),
    ]
    assert (view["now"], view["slack"], view["words"]) == (str(now), "3", "2 jobs will miss")
    assert view["witness"]["words"] == f"5 jobs need the 3 slots before slot {now + 3}"
    assert view["demand"]["jobs"] == [[3, 5]]
    assert [3, 3] in view["demand"]["capacity"]
    assert view["alarms"][0]["words"].startswith('Job "job4" overloads the lane')
    assert "private" not in str(view)


async def test_demand_is_counted_from_a_window_in_the_future(http, node):
    node.send("line", *jobs(3, 11, "loose"), *jobs(3, 12, release=10))
    demand = (await node.view(http, "line"))["demand"]
    assert (demand["start"], demand["jobs"]) == ("10", [[2, 3]])


async def test_slack_counts_a_job_released_in_the_coming_slot(http, tmp_path):
    async with offline_node(tmp_path, lanes={"line": {"slot": "7d"}}) as node:
        lane = node.engine.lanes.open["line"]._parts
        job, now = lane.jobs.new_job("a", 0, "null", NO_OPTIONS), lane.backlog.now
        job.release, job.deadline = now, now + 3
        lane.backlog.schedule.queue.push(job, now - 1)
        assert (await node.view(http, "line"))["slack"] == "3"


async def test_a_long_queue_is_sampled_and_its_window_stays_exact(http, node):
    node.send("line", *jobs(3000, 2000))
    view = await node.view(http, "line")
    assert (view["truncated"], view["sampled"], view["pending"]) == (True, RELEASED_JOBS, 3000)
    assert view["witness"]["words"] == "3,000 jobs need the 2,000 slots before slot 2000"


async def test_pauses_and_blackouts_are_explained(http, tmp_path):
    lane = {"clock": "manual", "blackouts": [{"start": 2, "end": 5}]}
    async with offline_node(tmp_path, lanes=dict.fromkeys("abcd", lane)) as node:
        node.send("a", *jobs(3, 9))
        node.send("b", {"op": "advance", "to": 3})
        node.send("c", {"op": "pause", "until": 1}, channel="control")
        node.send("d", {"op": "pause"}, channel="control")
        a, b, c, d = [await node.view(http, name) for name in "abcd"]
    assert [row["slot"] for row in a["coming"]] == ["0", "1", "5"]
    assert a["closed"] == [["2", "5"]]
    assert a["notice"] == "The next blackout lasts from slot 2 until slot 5."
    assert (b["words"], b["notice"]) == ("In a blackout", "In a blackout until slot 5.")
    assert (c["words"], c["notice"]) == ("Paused", "Paused until slot 1.")
    assert d["notice"].startswith("Paused until it is told to resume")


async def test_only_a_lane_of_slots_is_given_a_plan(http, tmp_path):
    lanes = {
        "rate": {"rate": "1/5"},
        "ordered": {"ordered": True},
        "preferring": {"prefer": "priority"},
        "capped": {"ack_timeout": 9, "group_max_unacked": 1, "machines": 1},
        "acked": {"ack_timeout": 9, "max_unacked": 1},
    }
    lanes = {name: {"clock": "manual", **lane} for name, lane in lanes.items()}
    async with offline_node(tmp_path, lanes=lanes) as node:
        for name in lanes:
            node.send(name, *jobs(3, 9), {"op": "advance", "to": 1})
        rate, *_, acked = views = [await node.view(http, name) for name in lanes]
    for view in views:
        assert [(row["fate"], row["slot"]) for row in view["coming"]] == [("unplanned", None)] * 2
    assert (rate["machines"], rate["demand"], acked["machines"]) == (None, None, 1)
    assert rate["waiting_for"] == "the next job waits for rate 1/5, until slot 5"
    assert acked["waiting_for"] == "the next job waits for a worker's answer (max_unacked)"


async def test_a_hold_is_not_called_a_blackout(http, tmp_path):
    async with offline_node(tmp_path, lanes={"a": {"clock": "manual", "ack_timeout": 9}}) as node:
        node.send("a", *jobs(2, 50), {"op": "advance", "to": 1})
        hold = {"id": "job0", "status": "failed", "retry_in": 7, "hold": "lane"}
        node.send("a", hold, channel="acks")
        view = await node.view(http, "a")
    assert (view["words"], view["notice"]) == ("Held by a worker", "Held by a worker until slot 8.")


async def test_the_overview_names_every_owner(http, node):
    node.state.owners = {"line": "main", "far": "east", "orphan": ""}
    assert (await node.view(http))["lanes"] == [
        ["line", "ok", "Idle", 0, "main"],
        ["far", "away", "On another node", None, "east"],
        ["orphan", "bad", "No owner", None, ""],
    ]


async def test_viewers_share_one_view(node):
    views, made = Views(node.state), []

    async def make(pace):
        made.append(Body())
        await pace.rest()
        return made[-1]

    bodies = await asyncio.gather(*(views.get("key", make) for _ in range(5)))
    assert len(made) == 1 and bodies == made * 5


async def test_work_waits_for_a_slot_that_is_near_but_not_for_ever(node):
    async def rests_at_once():
        resting = asyncio.create_task(Pace(node.state).rest())
        for _ in range(2):
            await asyncio.sleep(0)
        done = resting.done()
        await resting
        return done

    node.engine.context.dispatching = True
    assert await rests_at_once()
    node.engine.lanes.timers.arm("line", time.time_ns(), 10**9)
    # Several tries, since a stall of this process can use up the whole wait.
    assert not all([await rests_at_once() for _ in range(5)])
    node.engine.context.dispatching = False
    assert await rests_at_once()
