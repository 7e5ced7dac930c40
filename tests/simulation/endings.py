"""Rules for what becomes of each job."""

import json
from collections import Counter
from itertools import pairwise

from tests.simulation.evidence import span
from tests.simulation.record import MS, SECOND

_LONGEST_HORIZON = 3 * SECOND


def every_item_is_answered(lane):
    answered = {answer.item["ref"] for answer in lane.answers}
    for message in lane.inbound:
        for item in message.items:
            lane.require(item["ref"] in answered, "lost: an item has no receipt", item)
    for answer in lane.answers:
        if "op" not in answer.item and answer.op == "submit":
            excuses = {None, "infeasible"} if _may_find_no_room(lane, answer.item) else {None}
            excuses |= {"superseded"} if "key" in answer.item and answer.repeated else set()
            excuses |= {"queue_full"} if lane.plan.may_be_full else set()
            lane.require(answer.result.get("reason") in excuses, "a valid job is refused", answer)


def every_job_ends_once(lane):
    for name, job in lane.jobs.items():
        statuses = Counter(answer.result["status"] for answer in job.asked("submit"))
        story = (name, *job.answers, *job.replaced_by, *job.dispatches, *job.alarms)
        lane.require(statuses["accepted"] <= 1, "a job is accepted twice", *story)
        endings, taken = _endings(lane, job), statuses["accepted"] or statuses["duplicate"]
        if statuses and not taken:
            lane.require(not (endings or job.dispatches), "a rejected job has run", *story)
        elif taken:
            lane.require(endings, "lost: a job never ends", *story)
        lane.require(len(endings) <= 1, f"a job has several endings: {sorted(endings)}", *story)
        for answer in job.asked("lookup") if taken else ():
            if answer.item["ref"].startswith("final"):
                state = answer.result.get("state")
                # A stream lane's dispatch is its ending, even if the broker then refuses it.
                refused = any(each.get("reason") == "publish_refused" for each in job.alarms)
                lane.require(state in endings or refused, f"lookup says {state}", *story)


def nothing_runs_after_its_end(lane):
    for name, job in lane.jobs.items():
        stops = [each for each in job.asked("cancel") if each.ok] + job.replaced_by
        stops += [each for each in job.asked("ack") if each.result.get("state") == "done"]
        if job.dispatches and (series := job.dispatches[0].get("recurring")) in lane.jobs:
            # A repeated message may start the series again, so only its last cancellation counts.
            last = [each for each in lane.jobs[series].asked("recur", "cancel") if each.ok][-1:]
            stops += [each for each in last if each.op == "cancel"]
        for dispatch in job.dispatches:
            decided = lane.position(dispatch)[0]
            for stop in stops:
                lane.require(decided < stop.latest, "a job runs after its end", stop, dispatch)
            for alarm in job.alarms:
                if alarm["type"] == "failed":
                    ran_on = dispatch["attempt"] > alarm["attempt"]
                    lane.require(not ran_on, "a job runs after it failed", name, alarm, dispatch)


def attempts_rise_for_a_reason(lane):
    plan = lane.plan
    for job in lane.jobs.values():
        failed = any(each.item["status"] == "failed" for each in job.asked("ack"))
        for before, after in pairwise(job.dispatches):
            lane.require(
                after["attempt"] > before["attempt"], "attempts do not rise", before, after
            )
            if lane.in_doubt(before) or (plan.wall and not lane.record.calm(before.at, after.at)):
                said = plan.ack_timeout or after.get("maybe_dispatched")
                lane.require(said, "a second dispatch is not marked", before, after)
                lane.require(plan.ack_timeout or lane.in_doubt(before), "run twice", before, after)
                continue
            lane.require(plan.ack_timeout, "a job runs twice", before, after)
            lane.require(after["attempt"] == before["attempt"] + 1, "attempts skip", before, after)
            # An attempt that a crash left in doubt is not held against the job.
            spent = [each for each in job.dispatches if each.at < after.at]
            counted = sum(not lane.in_doubt(each) for each in spent) + 1
            counted = counted if after.get("maybe_dispatched") else after["attempt"]
            counted -= sum("hold" in each.item for each in job.asked("ack"))
            lane.require(counted <= plan.max_attempts, "too many attempts", after)
            waited = after.at - before.at if plan.wall else after["slot"] - before["slot"]
            patient = failed or waited >= plan.ack_timeout - plan.slot // 2
            lane.require(patient, "a retry comes before its timeout", before, after)


def the_newest_with_a_key_wins(lane):
    rank, newest = {}, {}
    for message in lane.inbound:
        for item in message.items:
            if "key" in item:
                rank[item["id"]] = len(rank)
    for name, job in lane.jobs.items():
        for answer in job.replaced_by if name in rank else ():
            lane.require(rank[name] < rank[answer.item["id"]], "an older job replaces", answer)
    for dispatch in lane.dispatches:
        if dispatch["id"] in rank:
            earlier = newest.setdefault(dispatch["key"], dispatch)
            in_order = rank[earlier["id"]] <= rank[dispatch["id"]]
            lane.require(in_order, "a job runs after its successor", earlier, dispatch)
            newest[dispatch["key"]] = dispatch


def payloads_arrive_as_last_given(lane):
    forwarded = {each.body for each in lane.record.outbound if each.topic.startswith("devices/")}
    for dispatch in lane.dispatches:
        if dispatch.get("forward_to") == "devices/lamp":
            body = json.dumps(dispatch["payload"], separators=(",", ":")).encode()
            lane.require(body in forwarded, "a payload is not forwarded", dispatch)
    for job in lane.jobs.values():
        given = job.asked("submit", "amend")
        told = sorted(job.dispatches + job.alarms, key=lambda each: each.at)
        told = [each for each in told if "payload" in each]
        if not (given and told) or any(each.repeated for each in given):
            continue
        taken = [each for each in given if each.result["status"] in ("accepted", "ok")]
        for each in told:
            payloads = [answer.item["payload"] for answer in taken]
            lane.require(each["payload"] in payloads, "a payload was never accepted", each, *given)
        if _endings(lane, job) <= {"dispatched", "missed"}:
            newest = any(each["payload"] == taken[-1].item["payload"] for each in told)
            unheard = any(map(lane.in_doubt, job.dispatches))
            lane.require(newest or unheard, "an amendment is ignored", *told, *given)


def every_miss_is_foretold(lane):
    plan, troubles = lane.plan, lane.record.troubles
    warnings = lane.of("overload")
    foretold = sum(each["misses"] for each in warnings)
    told = [each for each in lane.of("missed") if not lane.dropped_as_stale(each)]
    missed = sum("instances" not in each for each in told)
    ops = {each.op for each in lane.answers} - {"lookup", "check", "advance"}
    possible = {
        # On a rate lane each dispatch counts from a moment after its slot began.
        "lost_slots": plan.wall and (troubles or plan.rates),
        "clock_step": plan.wall and lane.record.steps(),
        # A job that a worker gives back after its deadline can only be late.
        "retry": plan.ack_timeout and (plan.overload == "warn" or plan.on_miss == "late"),
        "paused": "pause" in ops,
        "configured": "configure" in ops,
        "held": plan.holds,
        "max_unacked": plan.max_unacked,
        "limits": plan.rates or plan.ordered,
    }
    for warning in warnings:
        has_cause = possible.get(warning["cause"], plan.overload == "warn")
        lane.require(has_cause, "a warning names a cause that did not occur", warning)
    complete = not (plan.rates or plan.ordered)
    lane.require(
        missed <= foretold or not complete, f"unwarned: {missed} misses, {foretold} foretold"
    )
    keys = plan.latest_only or any("key" in each.item for each in lane.answers)
    changed = ops - {"submit"} or keys or plan.ack_timeout or plan.recurring
    if changed or plan.overload == "shed" or (plan.wall and lane.record.steps()):
        return None
    lane.require(missed >= foretold, f"false warning: {missed} misses, {foretold} foretold")
    if not complete:
        return Counter({"misses foretold under limits": foretold})
    return Counter({"misses foretold exactly": missed})


def recurring_jobs_keep_their_beat(lane):
    plan, seen = lane.plan, Counter()
    if lane.rescaled or (plan.wall and lane.record.troubles):
        return None
    for series in plan.recurring + [each.item for each in lane.answers if each.op == "recur"]:
        asked = lane.jobs[series["id"]].asked("recur", "cancel")
        told = [each for each in lane.heard if each.get("recurring") == series["id"]]
        if any(each.repeated for each in asked):
            continue
        period, offset, length = (
            span(series[key]) // plan.slot for key in ("period", "offset", "deadline_in")
        )
        releases = sorted({each["id"]: each["deadline_slot"] - length for each in told}.values())
        ran_to = max((each["slot"] for each in told if each["type"] == "dispatch"), default=0)
        due = [each for each in releases if each + length <= ran_to]
        on_beat = all(each % period == offset for each in releases)
        steady = all(after - before == period for before, after in pairwise(due))
        lane.require(on_beat and steady, "a recurring job is off its beat", series, releases)
        seen["instances on the beat"] += len(due)
    return seen


def recurring_jobs_neither_flood_nor_stop(lane):
    plan, record = lane.plan, lane.record
    for series in plan.recurring if plan.wall else ():
        period, told = span(series["period"]), {}
        for each in lane.heard:
            if each.get("recurring") == series["id"]:
                told.setdefault(each["id"], each.at)
        cancelled = min(each.earliest for each in lane.jobs[series["id"]].asked("cancel"))
        # Each step of the clock may bring a horizon's worth, and a second's worth, more.
        spare = (1 + len(record.steps())) * (_LONGEST_HORIZON + SECOND)
        most = (max([cancelled, *told.values()]) + spare) // period
        lane.require(len(told) <= most, f"a flood of {len(told)} instances", series)
        if plan.overload != "warn" or plan.may_be_full or not lane.heard:
            continue  # an instance may be turned away long before its time
        longest = period + span(series["deadline_in"]) + 400 * MS
        times = sorted(
            at for at in [lane.heard[0].at, *told.values(), cancelled] if at <= cancelled
        )
        for before, after in pairwise(times):
            for start in range(before, after - longest, 100 * MS):
                calm = record.calm(start, start + longest)
                lane.require(not calm, "a recurring job stops", series, start)


def _may_find_no_room(lane, item):
    return lane.plan.overload == "reject" or (lane.plan.overload == "shed" and "key" in item)


def _endings(lane, job):
    """The ways in which the service has said that the job is over."""
    endings = {"replaced"} if job.replaced_by else set()
    # A repeated cancel is refused, with the state that the first one left.
    endings |= {"cancelled"} & {each.result.get("state") for each in job.asked("cancel")}
    if any(each.item.get("group") == "doomed" for each in job.asked("submit")):
        # A cancellation of its group names no job, so only the last look at it tells.
        endings |= {"cancelled"} & {each.result.get("state") for each in job.asked("lookup")}
    endings |= {"done"} & {each.result.get("state") for each in job.asked("ack")}
    refused = False
    for alarm in job.alarms:
        refused |= alarm.get("reason") == "publish_refused"
        if alarm["type"] != "missed" or lane.plan.on_miss == "drop" or "instances" in alarm:
            endings.add(alarm["type"])
    final = job.dispatches and not lane.plan.ack_timeout and not refused
    if final and not (endings and lane.in_doubt(job.dispatches[-1])):
        endings.add("dispatched")
    return endings


RULES = (
    every_item_is_answered,
    every_job_ends_once,
    nothing_runs_after_its_end,
    attempts_rise_for_a_reason,
    the_newest_with_a_key_wins,
    payloads_arrive_as_last_given,
    every_miss_is_foretold,
    recurring_jobs_keep_their_beat,
    recurring_jobs_neither_flood_nor_stop,
)
