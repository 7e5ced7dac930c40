"""An operator acts from the dashboard, in real Chromium."""

import signal

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from streamsched.service import Settings, serve
from tests.support.brokers import free_port
from tests.support.cluster import Cluster
from tests.support.service import ServiceProcess, tapped
from tests.web.browsing import DESKTOP, PHONE, opened
from tests.web.node import jobs

pytestmark = pytest.mark.slow

MARKUP = '<img id=made src=x>"/#%41 ?'


def button(place, name):
    return place.get_by_role("button", name=name, exact=True)


def row(page, text):
    return page.locator("tbody tr", has_text=text)


async def go(page, tab):
    await page.locator("#tabs a", has_text=tab).click()
    await expect(page.locator("#tabs [aria-current]")).to_contain_text(tab)


async def find(page, text):
    await page.locator("#find").fill(text)
    await page.locator("#find").press("Enter")


async def press(page, place, name, outcome):
    await button(place, name).click()
    await expect(page.locator("#outcome")).to_contain_text(outcome)
    width = await page.evaluate("document.documentElement.scrollWidth")
    assert width == page.viewport_size["width"]


@pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])
async def test_failed_jobs_are_found_after_a_restart_and_retried(
    browser, mosquitto, tmp_path, screen
):
    address = f"127.0.0.1:{free_port()}"
    config = 'http_write = true\n[lanes.default]\npool = true\nlease = "10m"\ncost_rate = "999/1s"'
    token, login = {"STREAMSCHED_HTTP_TOKEN": "s3cret"}, {"username": "me", "password": "s3cret"}
    service = ServiceProcess(tmp_path, config, mosquitto.url, flags=["--http", address], env=token)
    ids, fields = [MARKUP, "b", "c"], {"group": "acme", "cost": 12, "payload": "private"}
    async with service, tapped(service.url) as tap:
        await tap.ask("default", {"op": "ready", "worker": "w1", "capacity": 3}, channel="acks")
        await tap.ask("default", *({"id": each, "deadline_in": "1h", **fields} for each in ids))
        await tap.wait("default", "dispatch/worker/w1", 3)
        failure = {"status": "failed", "final": True, "detail": MARKUP + "x" * 150}
        await tap.ask("default", *({"id": each, **failure} for each in ids), channel="acks")
        service.kill()
        await service.start()
        async with opened(browser, f"http://{address}/", http_credentials=login, **screen) as page:
            questions = []
            page.on("dialog", lambda asked: questions.append(asked.message) or asked.accept())
            await go(page, "Failed")
            await expect(page.locator('td[data-label="Job"]')).to_have_text(ids[::-1])
            await page.get_by_role("link", name=MARKUP).click()
            await expect(page.locator("dl")).to_contain_text(f"Attempts1Last error{MARKUP}")
            await expect(page.locator("dl")).to_contain_text("Hidden. Set http_payloads = true")
            assert "private" not in await page.content()

            await page.locator("#deadline").fill("soon")
            await press(page, page, "Retry", "Refused: deadline_in")
            await page.locator("#deadline").fill("2h")
            await press(page, page, "Retry", f'Job "{MARKUP}" is queued again.')
            await expect(page.locator("dl")).to_contain_text("with worker w1")
            await go(page, "Workers")
            await expect(row(page, "w1")).to_contain_text("1 of 3")
            await expect(page.locator(".held a")).to_have_text([MARKUP])

            await press(page, page, "Pause", "Lane default is paused.")
            await go(page, "Failed")
            await press(page, page, "Retry all 2", "Retried 2 jobs.")
            await find(page, " acme ")
            await expect(page.locator('td[data-label="Cost"]')).to_have_text(["12"] * 3)
            await press(page, row(page, "end of the pause").first, "Cancel", '"b" is cancelled')
            await press(page, page, "Resume", "Lane default is resumed.")
            sent = await tap.wait("default", "dispatch/worker/w1", 5)
            assert [each["id"] for each in sent if each["type"] == "dispatch"][3:] == [MARKUP, "c"]
            await press(page, page, "Cancel the group's 2 jobs", "Cancelled 2 jobs.")
            await go(page, "Overview")
            await expect(page.locator("#lane")).to_contain_text("3 arrived2 dispatched0 missed")
            await expect(page.locator("#timeline .tag").first).to_contain_text("e · cost 12")
            assert await page.locator("#made").count() == 0
    assert questions == [
        "Retry 2 failed jobs of lane default?",
        'Cancel the job "b"?',
        'Cancel every job of the group "acme"? It has 2 now.',
    ]


async def test_a_page_that_cannot_write_says_how_to_change_that(browser, node):
    node.send("line", *jobs(30, 0))
    async with opened(browser, node.url + "#line/missed") as page:
        await expect(page.locator("#read-only")).to_contain_text("http_write = true")
        await expect(button(page, "Retry all 30")).to_be_disabled()
        await expect(page.locator("tbody tr")).to_have_count(25)
        await button(page, "Show more").click()
        await expect(page.locator("tbody tr")).to_have_count(30)
        await go(page, "Overview")
        await expect(page.locator(".alarms .missed")).to_contain_text("and 29 more like it")
        await find(page, "job")
        await expect(page.locator("#tab")).to_contain_text("No job of this lane has the id")


async def test_neither_another_sites_page_nor_a_declined_question_changes_a_lane(
    browser, mosquitto, tmp_path
):
    async def other_site(_):
        return web.Response(text="<p>Another site</p>", content_type="text/html")

    (app := web.Application()).router.add_get("/", other_site)
    settings = Settings(broker=mosquitto.url, data=tmp_path, http="127.0.0.1:0", http_write=True)
    async with serve(settings) as service, TestServer(app) as site, tapped(mosquitto.url) as tap:
        await tap.ask("default", {"id": "a", "release_in": "1h", "deadline_in": "2h"})
        page = await browser.new_page()
        await page.goto(str(site.make_url("/")))
        await page.evaluate(
            """(url) => Promise.allSettled(["cors", "no-cors"].map((mode) => fetch(url, {
                mode, method: "POST", body: '{"op": "cancel_all"}',
                headers: {"Content-Type": "application/json"},
            })))""",
            service.dashboard_url + "lanes/default/control",
        )
        await page.goto(service.dashboard_url + "#default/live")
        await button(page, "Cancel all").click()  # With no listener, the question is declined.
        await press(page, page, "Pause", "is paused")
        assert (await tap.ask("default", {"op": "lookup", "id": "a"}))[0]["state"] == "pending"


async def test_any_node_of_a_cluster_shows_and_changes_every_lane(browser, http, tmp_path):
    lanes = "".join(f'[lanes.{name}]\nclock = "manual"\n' for name in ("p", "q", "r"))
    address = f"127.0.0.1:{free_port()}"

    async def submit(lane, message):
        async with http.post(f"http://{address}/lanes/{lane}/jobs", json=message) as response:
            return response.status == 200 and (await response.json())["results"]

    with Cluster(tmp_path, lanes + '[templates."cell-*"]\nclock = "manual"') as cluster:
        # Only one node has a listener, and only its own settings say what it allows.
        writing = {"STREAMSCHED_HTTP_WRITE": "true"}
        await cluster.start("near", flags=["--http", address], env=writing)
        await cluster.start("far")
        holders = await cluster.holders(lambda held: "far" in {held[f"lane.{n}"] for n in "pqr"})
        lane = next(name for name in "pqr" if holders[f"lane.{name}"] == "far")
        # While a lane moves, a write is refused with no effect, and can be sent again.
        for name in [lane, *(f"cell-{number}" for number in range(8))]:
            results = await cluster.ask(lambda _, name=name: submit(name, jobs(2, 0)))
            assert [each["status"] for each in results] == ["accepted"] * 2
        async with opened(browser, f"http://{address}/#{lane}/missed") as page:
            await expect(page.locator(".title")).to_contain_text("owned by far")
            await expect(page.locator("h1")).to_have_text("9 lanes need attention")
            await page.locator("#deadline").fill("5")
            await press(page, row(page, "job1"), "Retry", "is queued again")
            await expect(page.locator("#tabs")).to_contain_text("Live1Failed0Missed1")
            cluster.nodes["far"].process.send_signal(signal.SIGSTOP)
            async with http.post(f"http://{address}/lanes/{lane}/jobs", json=[]) as response:
                assert response.status == 504
                assert "node far has left the cluster" in await response.text()
            await expect(page.locator(".title")).to_contain_text("owned by near")
            # The new owner shows the lane a moment before it has reached the broker.
            await cluster.ask(lambda _: submit(lane, {"op": "lookup", "id": "job0"}))
            await press(page, row(page, "job0"), "Retry", '"job0" is queued again')
            await expect(page.locator("#tabs")).to_contain_text("Live2Failed0Missed0")
