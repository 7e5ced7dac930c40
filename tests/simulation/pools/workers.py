"""Rules for what a worker is given, and for what may be taken from it."""

from collections import Counter

from tests.simulation.pools.evidence import READ_WITHIN
from tests.simulation.record import MS

_IDLE_TOO_LONG = 200 * MS
_OTHER_GATES = {"rate", "group_rate", "cost_rate", "ordered", "max_unacked", "groups"}


def no_worker_holds_more_than_its_capacity(lane):
    filled = 0
    for number, dispatch in enumerate(lane.dispatches):
        name = dispatch["worker"]
        lane.require(dispatch.topic.endswith(f"/worker/{name}"), "a dispatch goes astray", dispatch)
        held = [each for each in lane.held_at(number) if each["worker"] == name]
        room = lane.capacity_at(name, dispatch.at) - len(held)
        lane.require(room > 0, "a worker is over its capacity", dispatch, *held)
        filled += room == 1
    return Counter({"workers filled": filled})


def a_healthy_worker_keeps_its_job(lane):
    """So the job neither starts a second time nor fails while it is still running."""
    tally = Counter()
    for job, dispatches in lane.dispatches_of.items():
        results = lane.results_of[job]
        for dispatch, later in zip(dispatches, [*dispatches[1:], None], strict=True):
            tally["dispatches lost"] += dispatch["seq"] not in lane.worker(dispatch).received
            sequel = later or (results[-1] if results else None)
            if not sequel or not lane.is_entitled(dispatch, sequel.at):
                continue
            answers = [each for each in lane.answers(dispatch) if each.message.sent <= sequel.at]
            if lane.cancels(dispatch):
                continue
            if later:
                gave_back = any(each.item["status"] != "done" for each in answers)
                # After a `retry`, an id has more than one life.
                reborn = any(each["attempt"] == dispatch["attempt"] for each in results[:-1])
                allowed = gave_back or (answers and reborn)
                lane.require(allowed, "a healthy worker's job starts twice", dispatch, later)
            else:
                lane.require(answers, "a healthy worker's job is ended for it", dispatch, sequel)
            tally["jobs kept through a crash"] += lane.record.crashed(dispatch.at, sequel.at)
            tally["jobs kept past a lease"] += sequel.at - dispatch.at > lane.plan.lease
    return tally


def no_job_waits_beside_an_idle_worker(lane):
    if _OTHER_GATES & lane.plan.config.keys():
        return None
    waits = [_first_wait(lane, each) for each in lane.asked("submit")]
    idle = [each for each in lane.asked("ready") if _is_surely_idle(lane, each)]
    for ready in idle:
        for job, start, end in filter(None, waits):
            stalls = start <= ready.delivered and ready.delivered + _IDLE_TOO_LONG <= end
            stalls = stalls and not lane.record.steps(job.delivered, ready.delivered)
            lane.require(not stalls, "a stall: a job waits beside an idle worker", job, ready)
    return Counter({"idle workers justified": len(idle)})


def _first_wait(lane, submit):
    """Unless the job may have gone to a worker before, without being heard."""
    job = submit.item["id"]
    moves = lane.dispatches_of[job] + lane.results_of[job]
    if not moves or lane.replies(submit, "rejected"):
        return None
    first = min(moves, key=lambda each: each.at)
    if first["attempt"] > (first["type"] == "dispatch"):
        return None
    return submit, submit.delivered + 2 * READ_WITHIN, first.at


def _is_surely_idle(lane, ready):
    """Whether the service must have known of room in this worker, and left it unused."""
    item, worker = ready.item, lane.plan.workers[ready.item["worker"]]
    start, end = ready.message.sent - 2 * lane.plan.lease, ready.delivered + _IDLE_TOO_LONG
    if "seen" not in item or len(item["holding"]) >= item["capacity"]:
        return False
    given = [each for each in lane.dispatches if start <= each.at <= end]
    return (
        lane.record.calm(start, end)
        and worker.healthy(start, end)
        and not any("hold" in each.item and start <= each.delivered <= end for each in lane.said)
        and not any(each.at >= ready.message.sent - READ_WITHIN for each in given)
        and all(
            each["seq"] in worker.received
            for each in lane.heard
            if each.get("worker") == worker.name and start <= each.at <= end
        )
        and all(
            each.item.get("capacity") == item["capacity"]
            for each in lane.reports_of[worker.name]
            if ready.message.sent <= each.message.sent <= end
        )
    )


RULES = (
    a_healthy_worker_keeps_its_job,
    no_worker_holds_more_than_its_capacity,
    no_job_waits_beside_an_idle_worker,
)
