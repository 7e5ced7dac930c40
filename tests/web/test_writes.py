"""The write routes, on a real service."""

import asyncio
import gzip
import json

import pytest

from streamsched.protocol.messages import Receipt
from streamsched.service import Settings, serve
from tests.support.brokers import find_program, free_port
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until
from tests.test_docs import blocks
from tests.web.node import jobs, offline_node

JSON = {"Content-Type": "application/json"}
LANES = {"line": {"clock": "manual", "ack_timeout": 9}, "api": {"pool": True}}


@pytest.fixture
def served(tmp_path, mosquitto):
    def start(**values):
        given = {"http": "127.0.0.1:0", "http_write": True, "lanes": LANES, **values}
        return serve(Settings.model_validate({"broker": mosquitto.url, "data": tmp_path, **given}))

    return start


async def post(http, url, path, message):
    """The results of the receipt."""
    async with http.post(f"{url}lanes/{path}", json=message, raise_for_status=True) as response:
        text = await response.text()
    Receipt.model_validate_json(text)
    return json.loads(text)["results"]


async def refusal(http, url, path="line/jobs", data=b"{}", headers=JSON):
    async with http.post(f"{url}lanes/{path}", data=data, headers=headers) as response:
        return response.status, await response.text()


async def test_a_job_goes_through_its_life_with_the_receipts_that_the_broker_gets(http, served):
    async with served() as service, tapped(service.broker_url) as tap:
        url, answers = service.dashboard_url, []
        for path, message in [
            ("line/jobs", [*jobs(2, 5, payload="hi"), {"deadline": "soon"}]),
            ("line/jobs", {"op": "advance", "to": 1}),
            ("line/acks", {"id": "job0", "status": "failed", "final": True, "receipt": False}),
            ("line/control", {"op": "retry", "state": "failed"}),
            ("line/control", {"op": "pause"}),
        ]:
            async with http.post(f"{url}lanes/{path}", json=message) as response:
                answers.append(await response.json())
        published = await tap.wait("line", "receipts", 5)
        assert (await tap.wait("line", "dispatch"))[0]["payload"] == "hi"
    assert answers == published
    assert [each["status"] for each in answers[0]["results"]] == ["accepted"] * 2 + ["rejected"]
    assert answers[3]["results"][0]["retried"] == 1


async def test_what_the_topic_would_reject_is_rejected_in_a_receipt(http, served):
    limits = {"max_items": 3, "max_nesting": 2}
    async with served(limits=limits, templates={"cell-*": {}}) as service:
        url = service.dashboard_url
        for path, message, reason in [
            ("lime/jobs", {"deadline": 1}, "unknown_lane"),
            ("cell-1/jobs", {"op": "lookup", "id": "a"}, "unknown_job"),
            ("line/jobs", jobs(4, 9), "too_large"),
            ("line/jobs", {"deadline": 1, "payload": [[[1]]]}, "too_large"),
            ("line/control", {"deadline": 1}, "invalid"),
        ]:
            assert [each["reason"] for each in await post(http, url, path, message)] == [reason]
        for body in (b"", b"{", b"\xff"):
            status, text = await refusal(http, url, data=body)
            assert status == 200 and "not UTF-8 JSON" in text
        assert await post(http, url, "line/jobs", []) == []
        assert (await post(http, url, "cell-2/jobs", {"deadline_in": 9}))[0]["status"] == "accepted"


async def test_more_writers_than_are_served_at_once_each_get_their_own_receipt(http, served):
    async with served() as service:
        url, sent = service.dashboard_url, jobs(200, 1000)
        answers = await asyncio.gather(*(post(http, url, "line/jobs", job) for job in sent))
    assert [(each["id"], each["status"]) for (each,) in answers] == [
        (job["id"], "accepted") for job in sent
    ]


@pytest.mark.parametrize("shown", [False, True])
async def test_a_result_is_hidden_unless_a_setting_shows_it(http, served, shown):
    async with served(http_payloads=shown) as service:
        url = service.dashboard_url
        await post(http, url, "line/jobs", [*jobs(1, 5), {"op": "advance", "to": 1}])
        await post(http, url, "line/acks", {"id": "job0", "status": "done", "result": "private"})
        (found,) = await post(http, url, "line/jobs", {"op": "lookup", "id": "job0"})
    assert found["state"] == "done"
    assert (found.get("result"), found.get("result_hidden")) == (
        ("private", None) if shown else (None, True)
    )


async def test_nothing_is_taken_while_the_broker_is_away(http, served, mosquitto):
    async with served() as service:
        url = service.dashboard_url
        mosquitto.stop()
        while (await http.get(url + "readyz")).status == 200:
            await asyncio.sleep(0.02)
        assert await refusal(http, url) == (503, "Nothing was done: the broker is away.\n")


@pytest.mark.slow
async def test_a_long_message_is_on_the_disk_when_its_receipt_comes(http, mosquitto, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config, url = 'http_write = true\n[lanes.line]\nclock = "manual"', f"http://{address}/"
    async with ServiceProcess(
        tmp_path, config, mosquitto.url, flags=["--http", address]
    ) as service:
        # The short one waits so long behind the others that it is stored before it is read.
        sent = [jobs(10_000, 10**6, "a"), jobs(10_000, 10**6, "b"), jobs(1, 10**6, "c")]
        answers = await asyncio.gather(*(post(http, url, "line/jobs", each) for each in sent))
        service.kill()
        assert list(map(len, answers)) == [10_000, 10_000, 1]
        await service.start()
        async with tapped(service.url) as tap:
            await until(lambda: tap.on("line", "status"))
            assert tap.on("line", "status")[-1]["pending"] == 20_001


async def test_the_manuals_commands(served):
    find_program("curl")
    commands = [each for each in blocks("docs/operations.md", "sh") if each.startswith("curl")]
    async with served(lanes={}) as service:
        results = []
        for command in commands:
            command = command.replace("http://127.0.0.1:8080/", service.dashboard_url)
            curl = await asyncio.create_subprocess_shell(command, stdout=asyncio.subprocess.PIPE)
            results += json.loads((await curl.communicate())[0])["results"]
    assert [each["status"] for each in results] == ["accepted", "ok"]


async def test_writing_is_off_until_it_is_turned_on(http, node):
    assert await refusal(http, node.url) == (
        403,
        "Writing is off. To turn it on, set http_write = true.\n",
    )


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 503),
        ({"Content-Type": "application/json; charset=utf-8"}, 503),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content-Type": "text/plain; application/json"}, 415),
        ({"Authorization": "Bearer wrong"}, 401),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://ops.test:81", "Host": "ops.test:80"}, 403),
        ({"Origin": "http://ops.test:81", "Host": "ops.test:81"}, 503),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "same-origin", "Origin": "https://proxy.test"}, 503),
    ],
)
async def test_who_may_write(http, tmp_path, headers, status):
    """This node has no broker, so a request that passes every guard gets 503."""
    async with offline_node(tmp_path, http_write=True, http_token="s3cret") as node:
        node.state.runners[""].connected = False
        headers = {**JSON, "Authorization": "Bearer s3cret", **headers}
        assert (await refusal(http, node.url, headers=headers))[0] == status


async def test_a_body_is_held_to_the_message_limit_however_it_comes(http, tmp_path):
    async def chunks():
        for _ in range(3):
            yield b" " * 50

    limits = {"max_message_bytes": 100}
    async with offline_node(tmp_path, http_write=True, limits=limits) as node:
        node.state.runners[""].connected = False
        too_long = 413, "The message is too long; max_message_bytes is 100.\n"
        packed = {**JSON, "Content-Encoding": "gzip"}
        assert (await refusal(http, node.url, data=b" " * 100))[0] == 503
        assert await refusal(http, node.url, data=b" " * 101) == too_long
        assert await refusal(http, node.url, data=chunks()) == too_long
        assert (
            await refusal(http, node.url, "a/jobs", gzip.compress(b" " * 999), packed) == too_long
        )
        assert (await refusal(http, node.url, data=b"not gzip", headers=packed))[0] == 400


@pytest.mark.parametrize("path", ["a%2Fb/jobs", "+/jobs", "_nodes/jobs", "line/dispatch"])
async def test_only_a_lanes_own_channels_take_writes(http, tmp_path, path):
    async with offline_node(tmp_path, http_write=True) as node:
        assert (await refusal(http, node.url, path))[0] == 404
