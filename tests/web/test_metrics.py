import asyncio
import re
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from streamsched.web.metrics import exposition
from streamsched.web.pace import Pace
from tests.support.brokers import free_port
from tests.support.service import ServiceProcess, tapped
from tests.web.node import jobs, offline_node

ROOT = Path(__file__).parents[2]


async def scrape(http, url):
    async with http.get(url + "metrics", raise_for_status=True) as response:
        families = list(text_string_to_metric_families(await response.text()))
    assert len({family.name for family in families}) == len(families)
    return {
        (sample.name.removeprefix("streamsched_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


async def test_a_running_service_is_measured(http, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config = '[lanes.line]\nclock = "manual"\n[lanes.radio]\ncost_rate = "90/1h"'
    service = ServiceProcess(tmp_path, config, flags=["--http", address])
    async with service, tapped(service.url) as tap:
        await tap.ask("line", *jobs(3, 2), *jobs(5, 4, "next"), {"op": "advance", "to": 2}, {})
        await tap.ask("radio", {"deadline_in": 600, "cost": 7})
        await tap.wait("radio", "dispatch")
        values = await scrape(http, f"http://{address}/")
    expected = {
        ("ready",): 1,
        ("broker_connected",): 1,
        ("requests_total", "line", "accepted"): 8,
        ("requests_total", "line", "rejected"): 1,
        ("jobs_total", "line", "dispatched"): 2,
        ("jobs_total", "line", "missed"): 1,
        ("overloads_total", "line"): 4,
        ("pending_jobs", "line"): 5,
        ("unavoidable_misses", "line"): 3,
        ("lost_slots_total", "line"): 0,
        ("lane_owner", "line", "main"): 1,
        ("limit_used", "radio", "cost_rate 90/1h"): 7,
        ("limit_amount", "radio", "cost_rate 90/1h"): 90,
    }
    assert {key: values[key] for key in expected} == expected
    for name in ("dispatch_lateness_seconds_count", "commit_seconds_count", "journal_bytes"):
        assert values[name,] > 0


async def test_a_thousand_lanes_are_written_in_many_pieces(http, node):
    for number in range(1000):
        node.send(f"cell-{number}", *jobs(number % 3, 9) or [{"op": "advance", "to": 1}])
    node.state.owners = {"far": "east"}
    values = await scrape(http, node.url)
    assert all(values["pending_jobs", f"cell-{n}"] == n % 3 for n in range(1000))
    assert values["lane_owner", "far", "east"] == 1

    writing, turns = asyncio.create_task(exposition(node.state, Pace(node.state))), 0
    while not writing.done():
        await asyncio.sleep(0)
        turns += 1
    assert turns > 30


async def test_the_example_rules_name_only_metrics_that_exist(http, node):
    node.send("cell-1", {"op": "configure", "rate": "1/1"}, channel="control")
    values = await scrape(http, node.url)
    (group,) = yaml.safe_load((ROOT / "config/alerts.yml").read_text())["groups"]
    expressions = " ".join(rule["expr"] for rule in group["rules"])
    named = set(re.findall(r"streamsched_(\w+)", expressions))
    outcomes = "|".join(re.findall(r'outcome=~?"([^"]+)"', expressions)).split("|")
    assert len(named) > 5 and named <= {key[0] for key in values}
    assert all(("jobs_total", "line", outcome) in values for outcome in outcomes)


async def test_the_manual_lists_exactly_the_metrics_there_are(http, tmp_path):
    rule = {"topic": "paced/#", "forward_to": "lamps/{1}", "deadline_in": "1m"}
    lanes = {"api": {"pool": True, "rate": "1/1s"}, "lamps": {"intake": [rule]}}
    async with offline_node(tmp_path, lanes=lanes) as node:
        node.engine.lanes.open["api"]._parts.gates.pool.run_times.add(10**9)
        node.send("api", *[{"deadline_in": "1500ms"}] * 3)
        values = await scrape(http, node.url)
    assert values["pool_without_workers", "api"] == values["pool_limited", "api"] == 1
    assert values["pool_estimated_misses", "api"] == 3
    names = {re.sub("_(bucket|count|sum)$", "", key[0]) for key in values}
    manual = (ROOT / "docs/operations.md").read_text()
    assert set(re.findall(r"`streamsched_(\w+)`", manual)) == names
