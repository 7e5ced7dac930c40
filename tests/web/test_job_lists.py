import json
import random

import pytest

from streamsched.node.history import PERIOD_NS, PERIODS, History
from streamsched.web import job_lists
from streamsched.web.job_lists import JobLists
from streamsched.web.pace import Pace
from tests.web.node import jobs, offline_node
from tests.web.test_metrics import scrape

ACKED = {"clock": "manual", "ack_timeout": 99, "machines": 9}


def advance(to):
    return {"op": "advance", "to": to}


def failure(job_id, detail, **fields):
    return {"id": job_id, "status": "failed", "detail": detail, **fields}


async def listed(http, node, kind, lane="a", **query):
    url = f"{node.url}internal/lanes/{lane}/{kind}"
    async with http.get(url, params=query, raise_for_status=True) as response:
        return await response.json()


async def found(http, node, text, lane="a"):
    return (await listed(http, node, "found", lane, text=text))["rows"]


def states(rows):
    return [(row["id"], row["state"]) for row in rows]


async def test_jobs_are_found_by_id_key_and_group_whether_live_kept_or_ended(http, tmp_path):
    async with offline_node(tmp_path, lanes={"a": ACKED}) as node:
        node.send("a", *jobs(3, 9, "old", group="g"), {"id": "lost", "key": "k", "deadline": 0})
        node.send("a", advance(1), *jobs(1, 9, "new", group="g"))
        node.send("a", {"id": "g", "key": "k", "deadline": 9})
        done = {"id": "old1", "status": "done"}
        node.send("a", failure("old0", "HTTP 404", final=True), done, channel="acks")
        group, key, (failed,), (ended,), nothing = [
            await found(http, node, text) for text in ("g", "k", "old0", "old1", "old")
        ]
    assert states(group) == [
        ("g", "pending"),
        ("old2", "awaiting_ack"),
        ("new0", "pending"),
        ("old0", "failed"),
    ]
    assert states(key) == [("g", "pending"), ("lost", "missed")]
    assert (failed["attempt"], failed["detail"], failed["kept"]) == (1, "HTTP 404", True)
    assert (ended["state"], ended["attempt"], nothing) == ("done", 1, [])


async def test_a_failure_that_is_not_kept_still_has_its_error(http, tmp_path):
    async with offline_node(tmp_path, lanes={"a": ACKED | {"keep_failed": "0s"}}) as node:
        node.send("a", *jobs(1, 9), advance(1))
        node.send("a", failure("job0", "HTTP 404", final=True), channel="acks")
        (job,) = await found(http, node, "job0")
    assert (job["state"], job["detail"], job.get("kept")) == ("failed", "HTTP 404", None)


async def test_each_job_says_why_it_waits(http, tmp_path):
    lane = ACKED | {"group_rate": "1/10", "cost_rate": "100/20"}
    async with offline_node(tmp_path, lanes={"a": lane, "b": ACKED}) as node:
        node.send("a", *jobs(2, 90, group="g"), *jobs(1, 90, "again"), advance(1))
        node.send("a", failure("again0", "busy", retry_in=6), channel="acks")
        node.send("a", *jobs(1, 90, "later", release=5), *jobs(1, 90, "dear", cost=99))
        node.send("a", *jobs(1, 90, "next"))
        node.send("b", *jobs(1, 9))
        node.send("b", {"op": "pause"}, channel="control")
        rows = (await listed(http, node, "live"))["rows"]
        (paused,) = await found(http, node, "job0", "b")
    assert {row["id"]: row.get("waits") for row in rows} == {
        "job0": None,
        "job1": "waits for group_rate 1/10, until slot 10",
        "again0": "waits for its next attempt, until slot 7",
        "later0": "waits for its release, until slot 5",
        "dear0": "waits for cost_rate 100/20, until slot 20",
        "next0": "waits for its turn",
    }
    assert paused["waits"] == "waits for the end of the pause"


@pytest.mark.parametrize(
    "lane",
    [
        {"ordered": True, "on_miss": "late"},
        {"group_max_unacked": 1, "count_from": "answer", "rate": "3/4"},
        {"prefer": ["priority", "turns"], "cost_rate": "9/5", "on_miss": "late"},
        {"max_unacked": 2, "blackouts": [{"start": 5, "end": 9}], "on_miss": "late"},
    ],
)
async def test_every_pending_job_has_a_reason_to_wait_on_any_kind_of_lane(tmp_path, lane):
    dice, seen = random.Random(1), 0
    async with offline_node(tmp_path, lanes={"a": ACKED | lane}) as node:
        for now in range(30):
            for name in "xyz":
                times = {"release": now + dice.randint(0, 2), "deadline": now + dice.randint(3, 9)}
                kind = {"group": dice.choice("gh"), "cost": dice.randint(1, 4), "priority": now % 3}
                node.send("a", {"id": f"{name}{now}", **times, **kind})
            node.send("a", advance(now + 1))
            body = await JobLists(node.engine.lanes.open["a"].view, Pace(node.state), 99).live()
            for row in json.loads(b"".join(body.chunks))["rows"]:
                seen += row["state"] == "pending"
                assert ("waits" in row) == (row["state"] == "pending")
                if row["state"] == "awaiting_ack" and dice.random() < 0.5:
                    hold = dice.choice([None, "group", "lane"])
                    node.send("a", failure(row["id"], "no", retry_in=2, hold=hold), channel="acks")
    assert seen > 100


@pytest.mark.parametrize("shown", [False, True])
async def test_payloads_and_results_are_hidden_unless_a_setting_shows_them(http, tmp_path, shown):
    async with offline_node(tmp_path, lanes={"a": ACKED}, http_payloads=shown) as node:
        node.send("a", *jobs(3, 9, payload="private", group="g"), advance(1))
        done = {"id": "job1", "status": "done", "result": {"private": "x" * 99_999}}
        node.send("a", failure("job0", "no", final=True), done, channel="acks")
        single = [(await found(http, node, f"job{number}"))[0] for number in range(3)]
        others = [await listed(http, node, kind, text="g") for kind in ("live", "failed", "found")]
        others.append(await node.view(http, "a"))
    assert "private" not in str(others)
    if shown:
        assert single[0]["payload"] == single[2]["payload"] == '"private"'
        assert single[1]["result"] == '{"private":"' + "x" * 15_985 + "..."
    else:
        assert "private" not in str(single)
        assert [job["hidden"] for job in single] == [["payload"], ["result"], ["payload"]]


async def test_lists_are_bounded_and_say_so(http, node, monkeypatch):
    monkeypatch.setattr(job_lists, "MOST_SEARCHED", 50)
    node.send("line", *jobs(1, 0, "first", key="k"), *jobs(60, 0, "lost"), *jobs(60, 99, group="g"))
    missed = await listed(http, node, "missed", "line", most=3)
    group = await listed(http, node, "found", "line", text="g", most=3)
    key = await listed(http, node, "found", "line", text="k")
    assert ([row["id"] for row in missed["rows"]], missed["more"]) == (
        ["lost59", "lost58", "lost57"],
        True,
    )
    assert (len(group["rows"]), group["more"], group["in_group"]) == (3, True, 60)
    assert (key["rows"], key["searched"]) == ([], 50)
    assert states(await found(http, node, "first0", "line")) == [("first0", "missed")]
    assert (await node.view(http, "line"))["kept"] == {"missed": 61}
    for most in ("0", "501", "-1", "x", "9" * 5000):
        async with http.get(f"{node.url}internal/lanes/line/live?most={most}") as response:
            assert response.status == 400


async def test_the_lane_may_change_between_any_two_rows(node):
    class Meddling(Pace):
        async def step(self):
            node.send("line", advance(next(slots)))

    node.send("line", *jobs(300, 150, group="g"))
    slots, view = iter(range(3, 10**6, 3)), node.engine.lanes.open["line"].view

    def lists():
        return JobLists(view, Meddling(node.state), 10)

    for body in [await lists().live(), await lists().find("g", with_content=False)]:
        assert body.chunks[0].count(b'"state":"pending"') >= 1
    node.send("line", advance(500))
    assert (await lists().kept("missed")).chunks[0].count(b'"state":"missed"') == 10


async def test_a_search_may_rest_after_each_kept_job(node):
    class Counting(Pace):
        steps = 0

        async def step(self):
            self.steps += 1

    node.send("line", *jobs(100, 0))
    lists = JobLists(node.engine.lanes.open["line"].view, pace := Counting(node.state), 10)
    await lists.find("none", with_content=False)
    assert pace.steps == 100


async def test_named_costs_and_each_kind_of_limit_are_shown(http, tmp_path):
    lane = {
        "rate": "9/calendar day",
        "cost_rate": {"input": "4000/1m", "output": "900/1m"},
        "groups": {"paid-*": {"rate": "20/1s"}},
    }
    limits = [
        "cost_rate input 4000/1m",
        "cost_rate output 900/1m",
        "groups.paid-*.rate 20/1s",
        "rate 9/calendar day",
    ]
    async with offline_node(tmp_path, lanes={"a": lane}) as node:
        cost = {"input": 1200, "output": 40}
        node.send("a", {"id": "j", "deadline_in": "1h", "group": "paid-1", "cost": cost})
        view, (job,) = await node.view(http, "a"), await found(http, node, "j")
        measured = await scrape(http, node.url)
    for row in (job, *view["coming"]):
        assert (row["group"], row["cost"]) == ("paid-1", "input 1,200, output 40")
    assert sorted(each["limit"] for each in view["limits"]) == limits
    assert sorted(key[2] for key in measured if key[0] == "limit_used") == limits


async def test_a_flood_of_like_alarms_is_one_line_and_buries_no_failure(http, tmp_path):
    async with offline_node(tmp_path, lanes={"a": ACKED}) as node:
        node.send("a", *jobs(2, 9), advance(1))
        answers = failure("job0", "HTTP 404", final=True), failure("job1", "HTTP 500", final=True)
        node.send("a", *answers, channel="acks")
        node.send("a", *jobs(209, 2, "flood"), advance(2))
        alarms = (await node.view(http, "a"))["alarms"]
    assert [(each["type"], each["times"]) for each in alarms] == [
        ("missed", 200),
        ("overload", 200),
        ("failed", 1),
        ("failed", 1),
    ]


async def test_the_history_holds_an_hour_and_nothing_from_before_the_start(node):
    def end_period(number):
        list(history.sample_if_due((number + 1) * PERIOD_NS))

    node.send("line", *jobs(7, 99, "before"))
    history = History(node.engine.lanes.open, 0)
    node.send("line", *jobs(3, 2), advance(2))
    node.send("cell-1", *jobs(4, 9))
    end_period(0)
    end_period(1)
    node.send("line", advance(3))
    assert history.of("line", 2 * PERIOD_NS)[-1] == [0, 1, 0, 0, 0, 6]
    node.send("line", advance(5))
    end_period(2)
    assert history.of("line", 3 * PERIOD_NS) == [
        [3, 2, 1, 0, 0, 7],
        [0, 0, 0, 0, 0, 7],
        [0, 3, 0, 0, 0, 4],
        [0, 0, 0, 0, 0, 4],
    ]
    assert history.of("cell-1", 3 * PERIOD_NS)[0] == [4, 0, 0, 0, 0, 4]
    hour = history.of("line", PERIODS * PERIOD_NS)
    assert (len(hour), hour[0], hour[1][1]) == (PERIODS, [0, 0, 0, 0, 0, 7], 3)
    assert history.of("line", 999 * PERIOD_NS) == [[0, 0, 0, 0, 0, 4]] * PERIODS
