"""The dashboard in real Chromium."""

import asyncio

import pytest
from playwright.async_api import expect

from streamsched.service import Settings, serve
from tests.support.brokers import free_port
from tests.support.service import ServiceProcess, tapped
from tests.web.browsing import PHONE, opened
from tests.web.node import jobs, offline_node
from tests.web.test_metrics import scrape

pytestmark = pytest.mark.slow


async def test_it_follows_a_real_service_through_trouble(browser, mosquitto, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config = '[lanes.line]\nclock = "manual"\n[lanes.radio]\nslot = "50ms"'
    service = ServiceProcess(tmp_path, config, mosquitto.url, flags=["--http", address])
    async with service, opened(browser, f"http://{address}/") as page:
        headline = page.locator("h1")
        await expect(headline).to_have_text("All is well")
        async with tapped(service.url) as tap:
            await tap.ask("line", *jobs(5, 3))
            await expect(headline).to_have_text("1 lane needs attention")
            await expect(page.locator(".proof")).to_have_text(
                "5 jobs need the 3 slots before slot 3"
            )
            await expect(page.locator("#timeline .planned")).to_have_count(3)
            await expect(page.locator("#timeline .doomed")).to_have_count(2)
            await expect(page.locator("#demand .overfull")).to_be_visible()

            await tap.ask("line", {"op": "advance", "to": 3})
            await expect(page.locator(".tiles")).to_contain_text("60%3 ran, 2 missed")
            await expect(page.locator(".alarms li").first).to_contain_text(
                'Job "job4" missed its deadline at slot 3'
            )

            await tap.ask("radio", {"id": "ping", "deadline_in": 600})
            await page.locator("#lanes a", has_text="radio").click()
            await expect(page.locator("#timeline .ran .id")).to_have_text(["ping"])

        mosquitto.stop()
        await expect(headline).to_have_text("The broker is away")
        service.kill()
        await expect(headline).to_have_text("Disconnected")
        mosquitto.start()
        await service.start()
        await expect(headline).to_have_text("All is well")


async def test_a_pool_shows_its_workers_and_that_they_are_too_few(browser, mosquitto, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config = '[lanes.default]\npool = true\nlease = "10m"'
    service = ServiceProcess(tmp_path, config, mosquitto.url, flags=["--http", address])
    async with service, opened(browser, f"http://{address}/") as page, tapped(service.url) as tap:
        await tap.ask("default", {"id": "first", "deadline_in": "1h"})
        await expect(page.locator("body")).to_contain_text("default: no worker")
        await tap.send("default", {"op": "ready", "worker": "w", "capacity": 1}, "acks")
        await expect(page.locator(".tiles")).to_contain_text("1 of 1 place busy")
        await asyncio.sleep(0.2)  # the job's run time, from which the pool estimates
        await tap.send("default", {"id": "first", "status": "done"}, "acks")
        await tap.ask("default", *[{"deadline_in": "2m"}] * 2000)
        await expect(page.locator(".tiles")).to_contain_text("the deadlines need about")
        await expect(page.locator("body")).to_contain_text("Misses expected")
        await expect(page.locator("h1")).to_have_text("1 lane needs attention")


async def test_a_plain_message_goes_by_its_topic(browser, http, mosquitto, tmp_path):
    rule = {"topic": "paced/+/+", "forward_to": "trv/{1}/{2}", "deadline_in": "1h"}
    lanes = {"valves": {"intake": [rule | {"group": "{1}", "online_topic": "trv/{1}/state"}]}}
    given = {"broker": mosquitto.url, "data": tmp_path, "http": "127.0.0.1:0", "lanes": lanes}
    async with serve(Settings.model_validate(given)) as service, tapped(mosquitto.url) as tap:
        await tap.connection.send("trv/hall/state", b"offline")
        await tap.connection.send("paced/hall/heat", b"21")
        async with opened(browser, service.dashboard_url + "#valves") as page:
            await expect(page.locator("#timeline .id")).to_have_text("paced/hall/heat")
            await expect(page.locator(".tiles")).to_contain_text("1 device offline now")
            await page.locator("#find").fill("paced/hall/heat")
            await page.locator("#find").press("Enter")
            await expect(page.locator('td[data-label="Job"]')).to_have_text("paced/hall/heat")
            await expect(page.locator('td[data-label="Status"]')).to_contain_text("offline")
        assert (await scrape(http, service.dashboard_url))["intake_offline", "valves"] == 1


async def test_ids_stay_text_and_slots_stay_exact_on_a_dark_phone(browser, node):
    markup, now = "<b id=made>&amp;</b>" + "w" * 200, 2**63 - 11
    node.send("line", {"op": "advance", "to": now}, *jobs(2, now + 1, markup))
    async with opened(browser, node.url, **PHONE) as page:
        await expect(page.locator(".alarms")).to_contain_text(markup[:30])
        await expect(page.locator("#timeline .doomed title")).to_contain_text(
            f"will miss at slot {now + 1}"
        )
        assert await page.locator("#made").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        await expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 24)")
        await page.emulate_media(color_scheme="light")
        await expect(page.locator("body")).to_have_css("background-color", "rgb(244, 245, 248)")


async def test_many_lanes_are_searchable_with_the_troubled_first(browser, node):
    for number in range(1000):
        node.send(f"cell-{number}", *jobs(1, 9))
    node.send("cell-900", *jobs(3000, 2000, "more"))
    node.send("cell-800", {"op": "pause"}, channel="control")
    async with opened(browser, node.url) as page:
        names = page.locator("#lanes b")
        await expect(page.locator("#more")).to_contain_text("Showing 100 of 1,001 lanes")
        assert (await names.all_text_contents())[:3] == ["cell-900", "cell-800", "cell-0"]
        await expect(page.locator("#lane")).to_contain_text("Showing 14 of 3,001 pending jobs")
        await page.locator("#search").fill("PAUSED")
        await expect(names).to_have_text(["cell-800"])
        await names.click()
        await expect(page.locator(".notice")).to_contain_text("Paused until it is told to resume")


async def test_odd_queues_can_be_drawn(browser, node):
    last = 2**63 - 1
    queues = {
        "cell-far": [*jobs(1, 2), *jobs(1, last, "far", release=last - 1)],
        "cell-crowd": jobs(200, 500, release=100),
        "cell-empty-window": jobs(1, 5, release=5),
        "cell-long-ago": [*jobs(1, 2), {"op": "advance", "to": last}],
        "cell-patient": jobs(2, last),
    }
    for lane, items in queues.items():
        node.send(lane, *items)
    async with opened(browser, node.url) as page:
        for lane in queues:
            await page.locator(f'#lanes a[href="#{lane}"]').click()
            await expect(page.locator("h2")).to_have_text(lane)
            await expect(page.locator("#timeline")).to_be_visible()
            assert "NaN" not in await page.content()


async def test_the_labels_always_leave_the_timeline_some_room(browser, node):
    node.send("line", {"op": "configure", "cost_rate": "100/10"}, channel="control")
    node.send("line", *jobs(3, 10**4, "j" * 50, cost=8, group="g" * 50))
    async with opened(browser, node.url) as page:
        for width in (1, 200, 360, 560, 700, 901):
            await page.set_viewport_size({"width": width, "height": 700})
            await page.reload()
            window = page.locator("#timeline .window").first
            assert float(await window.get_attribute("width")) > 80
            assert await page.locator("#timeline .grid").count() < 20


async def test_a_rate_lane_shows_its_limits_and_no_plan(browser, node):
    node.send("line", {"op": "configure", "cost_rate": "100/10"}, channel="control")
    node.send("line", *jobs(3, 15, cost=80), {"op": "advance", "to": 1})
    async with opened(browser, node.url) as page:
        await expect(page.locator(".limits li")).to_have_text("cost_rate 100/1080 of 100")
        await expect(page.locator(".wait")).to_contain_text("cost_rate 100/10, until slot 10")
        await expect(page.locator(".proof")).to_contain_text("2 jobs costing 160 must leave")
        await expect(page.locator("#timeline .unplanned")).to_have_count(2)
        assert await page.locator("#timeline .planned, #demand").count() == 0
        assert "NaN" not in await page.content()


async def test_a_cluster_node_behind_a_token(browser, tmp_path, monkeypatch):
    login = {"http_credentials": {"username": "me", "password": "s3cret"}}
    async with offline_node(tmp_path, node="west", http_token="s3cret") as node:
        node.state.owners = {"default": "west", "far": "east"}
        async with opened(browser, node.url, **login) as page:
            await expect(page.locator("h1")).to_have_text("All is well on this node")
            await expect(page.locator("#lanes small")).to_have_text(
                ["Idle · west", "On another node · east"]
            )
            await page.locator("#lanes a", has_text="far").click()
            await expect(page.locator("#lane")).to_contain_text("No such lane is open")
            monkeypatch.setattr(type(node.state), "notices", ["settings differ"], raising=False)
            await expect(page.locator("h1")).to_have_text("This node needs a look")
            await expect(page.locator("#notices")).to_have_text("settings differ")
            node.state.problem = "NATS has no <quorum>"
            await expect(page.locator("#explanation")).to_have_text("NATS has no <quorum>")
