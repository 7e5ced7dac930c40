"""Alarms in plain words, for people at a terminal or a dashboard.

Anyone may publish on an alarm topic, and later releases may add fields. So nothing here trusts the
shape of a message, and control characters are escaped before they can reach a terminal.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from streamsched.text import printable

Message = Mapping[str, Any]

_LONGEST_NAME = 60
_LONGEST_DETAIL = 200
_JOB_CAUSES = {"arrival": "", "amend": " as amended", "retry": " on its retry"}
_LANE_CAUSES = {
    "lost_slots": "Lost slots make",
    "paused": "The pause makes",
    "configured": "A change of settings makes",
    "clock_step": "A step of the clock makes",
    "held": "The hold that a worker asked for makes",
    "max_unacked": "Waiting for workers' answers makes",
    "workers": "Waiting for a worker with room makes",
    "limits": "The limits make",
    "offline": "A device that is offline makes",
}
_WAITS = {
    "paused": "the end of the pause",
    "held": "the end of a worker's hold, or of the wait before a retry",
    "max_unacked": "a worker's answer (max_unacked)",
    "group_max_unacked": "an answer for its group (group_max_unacked)",
    "offline": "its device, which is offline",
    "prefer": "a preferred job to go first",
    "workers": "a worker with room, as all are busy",
    "no_worker": "a worker, as the pool has none that takes jobs",
    "blackout": "the end of the blackout",
    "release": "its release",
    "order": "the job ahead of it in its group",
    "slot": "the next slot",
}
_ENDINGS = {
    "rejected": "was rejected",
    "missed": "missed its deadline",
    "shed": "was shed to make room for others",
    "failed": "failed",
    "cancelled": "was cancelled",
    "replaced": "was replaced by a newer job with its key",
    "unknown": "is no longer known to the service",
}


def describe_alarm(alarm: Message) -> str:
    """One line, with local times for a wall lane and slot numbers for any other."""
    try:
        match alarm["type"]:
            case "missed":
                return _missed(alarm)
            case "overload":
                return _overload(alarm)
            case "shed":
                priority = brief(alarm["priority"])
                return f"{_job(alarm)} (priority {priority}) was shed: {_proof(alarm)}"
            case "failed":
                return _failed(alarm)
    except (AttributeError, LookupError, OSError, OverflowError, TypeError, ValueError):
        pass
    about = "" if alarm.get("id") is None else f' for job "{brief(alarm["id"])}"'
    return f'Alarm "{brief(alarm.get("type", "unknown"))}"{about}'


def describe_witness(witness: Message, now: int, now_time: str | None = None) -> str:
    """An overfull window as seen from slot `now`, which starts at `now_time` on a wall lane."""
    jobs, capacity = int(witness["jobs"]), int(witness["capacity"])
    start, end = int(witness["start"]), int(witness["end"])
    who = _count(jobs, "job") + _of_group(witness)
    if start > now:
        who += f" released from {describe_slot(start, witness.get('start_time'), now_time)}"
    before = f"before {describe_slot(end, witness.get('end_time'), now_time)}"
    if limit := witness.get("limit"):
        if (cost := witness.get("cost")) is not None:
            who += f" costing {int(cost):,}"
        allow = "together allow" if " and " in limit else "allows"
        amount = f"only {capacity:,}" if capacity > 0 else "none"
        return f"{who} must leave {before}, but {brief(limit, _LONGEST_DETAIL)} {allow} {amount}"
    # With several machines a slot holds several jobs.
    unit = "place" if capacity > end - start else "slot"
    if capacity <= 0:
        need = f"{'has' if jobs == 1 else 'have'} no slot"
    else:
        need = f"need the {'only ' + unit if capacity == 1 else _count(capacity, unit)}"
    words = f"{who} {need} {before}"
    if margin := witness.get("margin"):
        words += f", with {_count(int(margin), 'slot')} kept spare"
    return words


def describe_wait(wait: Message, now_time: str | None = None) -> str:
    """What a status's `waiting_for` says."""
    reason = str(wait["reason"])
    words = f"the next job waits for {_WAITS.get(reason) or brief(reason)}"
    if (slot := wait.get("until_slot")) is None:
        return words
    return f"{words}, until {describe_slot(slot, wait.get('until'), now_time)}"


def describe_ending(job_id: str, state: str, reason: str | None, detail: str | None) -> str:
    """Why a job has no result to give."""
    words = f'job "{brief(job_id)}" {_ENDINGS.get(state) or "is " + brief(state)}'
    if detail:
        words += f": {printable(detail)}"
    return f"{words} ({brief(reason)})" if reason else words


def _missed(alarm: Message) -> str:
    if alarm.get("maybe_stale") and alarm["slot"] < alarm["deadline_slot"]:
        return f"{_job(alarm)} was dropped, as it may have waited too long at the broker"
    deadline = describe_slot(alarm["deadline_slot"], alarm.get("deadline"), alarm.get("time"))
    if (instances := int(alarm.get("instances", 1))) > 1:
        series = brief(alarm.get("recurring", alarm["id"]))
        return f'Recurring job "{series}" missed {instances:,} deadlines, the first at {deadline}'
    doubt = ", though an earlier attempt may have got through"
    return f"{_job(alarm)} missed its deadline at {deadline}" + (
        doubt if alarm.get("maybe_dispatched") else ""
    )


def _overload(alarm: Message) -> str:
    cause, misses = alarm.get("cause", "arrival"), int(alarm.get("misses", 1))
    if cause in _JOB_CAUSES and alarm.get("id") is not None:
        return f"{_job(alarm)} overloads the lane{_JOB_CAUSES[cause]}: {_proof(alarm)}"
    culprit = _LANE_CAUSES.get(cause, f'An overload ("{brief(cause)}") makes')
    return f"{culprit} {_count(misses, 'miss', 'misses')} unavoidable: {_proof(alarm)}"


def _failed(alarm: Message) -> str:
    attempts = int(alarm.get("attempt", 0))
    after = f" after {attempts:,} attempts" if attempts > 1 else ""
    if alarm.get("witness"):
        why = _proof(alarm)
    else:
        why = brief(alarm.get("detail") or alarm["reason"], _LONGEST_DETAIL)
    return f"{_job(alarm)} failed{after}: {why}"


def _proof(alarm: Message) -> str:
    return describe_witness(alarm["witness"], alarm["slot"], alarm.get("time"))


def _job(alarm: Message) -> str:
    # The sender of a plain message never learns the job's id, but does know the topic.
    if (topic := alarm.get("topic")) is not None:
        return f'The message on "{brief(topic, _LONGEST_DETAIL)}"'
    return f'Job "{brief(alarm["id"])}"{_of_group(alarm)}'


def _of_group(fields: Message) -> str:
    return "" if fields.get("group") is None else f' of group "{brief(fields["group"])}"'


def _count(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def describe_slot(slot: int, time: object, now_time: object) -> str:
    """A slot's start. The date is left out if it is that of `now_time`."""
    if time is None:
        return f"slot {int(slot)}"
    moment = _local(time)
    words = f"{moment:%H:%M:%S.%f}".rstrip("0").rstrip(".")
    if now_time is not None and _local(now_time).date() != moment.date():
        words += f" on {moment:%Y-%m-%d}"
    return words


def _local(time: object) -> datetime:
    return datetime.fromisoformat(str(time)).astimezone()


def brief(value: object, longest: int = _LONGEST_NAME) -> str:
    """Shorten untrusted text at its end, and make it safe to print."""
    text = str(value)
    return printable(text if len(text) <= longest else text[: longest - 3] + "...")
