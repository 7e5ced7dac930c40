import asyncio
from fractions import Fraction

from streamsched.cli.replay import Playback
from streamsched.core.model import Job
from tests.cli.terminal import on_terminal
from tests.support.service import tapped

JOBS = "id,release,deadline\nlast,103,104\nfirst,100,101\nloser,100,101\n"


def test_the_azure_jobs_on_a_stream_lane(service, command, shared_data):
    (summary,) = command("replay --lane stream --timeout 60", shared_data / "azure-code/jobs.csv")
    assert (summary["accepted"], summary["dispatched"], summary["missed"]) == (8819, 8602, 217)


def test_stream_and_manual_lanes(service, broker, command, tmp_path):
    (file := tmp_path / "jobs.csv").write_text(JOBS)
    with on_terminal("replay", file, "--lane", "stream", "--broker", broker.url) as screen:
        pass
    assert "3/3" in screen.text
    assert "Sent 3: 3 accepted.\r\nOn the lane: 2 dispatched, 1 missed." in screen.text
    assert command("replay --lane stream", file)[0]["duplicate"] == 3
    assert "slot 104 already" in command.output.err

    (loaded,) = command("replay --lane strict", file, code=1)
    assert (loaded["pending"], loaded["rejected"], loaded["dispatched"]) == (2, 1, 0)
    assert "rejected loser" in command.output.err
    command("replay --lane manual --speed 2", file, code=2)
    command("replay --lane nowhere", file, code=2)


async def test_a_wall_lane_keeps_the_spacing_of_the_file(service, broker, command, tmp_path):
    (file := tmp_path / "jobs.csv").write_text(
        "id,release,deadline\n"
        "b,2024-01-01T00:00:05Z,2024-01-01T00:10:00Z\n"
        "a,2024-01-01T00:00:00Z,2024-01-01T00:05:00Z\n"
    )
    async with tapped(broker.url) as tap:
        (summary,) = await asyncio.to_thread(command, "replay --slot 1s --speed 10", file)
        a, b = await tap.wait("default", "dispatch", 2)
    assert (summary["dispatched"], summary["pending"]) == (2, 0)
    assert b["deadline_slot"] - a["deadline_slot"] == 1500  # 300 s, at a tenth, in 20 ms slots
    sent = [job for message in tap.on("default", "jobs") for job in message if "id" in job]
    assert [job["id"] for job in sent] == ["a", "b"]
    assert b["deadline_slot"] - b["release_slot"] <= 2975


def test_a_speed_that_splits_slots_never_widens_a_window():
    playback = Playback(first=10, origin=1000, ratio=Fraction(1, 3), slot_ns=7)
    job = Job("a", 10 + 3 * 10**15 + 1, 10 + 3 * 10**15 + 8)
    assert playback.release_ns(job) == (1000 + 10**15 + 1) * 7
    assert playback.deadline_ns(job) == (1000 + 10**15 + 2) * 7
