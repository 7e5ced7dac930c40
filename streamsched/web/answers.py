"""Answers questions about lanes. In a cluster, each goes to the node that can answer it."""

import time
from functools import partial
from typing import NamedTuple

from pydantic_core import from_json, to_json

from streamsched import log
from streamsched.engine.jobs.kept import KEPT_STATES
from streamsched.engine.state.messages import Answer
from streamsched.node.peers import NotTaken, Unanswered
from streamsched.node.runner import ANSWER_TIMEOUT_S
from streamsched.node.state import NodeState
from streamsched.protocol.topics import INBOUND
from streamsched.web.job_lists import JobLists
from streamsched.web.lane_view import lane_view
from streamsched.web.overview import overview
from streamsched.web.pace import Body, Pace, Views

LISTS = ("live", *KEPT_STATES, "found", "workers")

_VIEW_TIMEOUT_S = 3.0
_PEER_MARGIN_S = 2.0


class Question(NamedTuple):
    kind: str  # "overview", "lane", one of `LISTS`, or the channel that a message is for
    lane: str = ""
    text: str = ""  # what to find
    most: int = 0
    with_content: bool = False  # whether payloads and results may be shown


class Reply(NamedTuple):
    status: int  # With 200 the body is JSON, and otherwise a sentence.
    body: Body


class Answers:
    def __init__(self, state: NodeState) -> None:
        self._state = state
        self._views = Views(state)
        # Searches take turns among themselves, so that they hold up no other view.
        self._lists = Views(state)

    async def ask(self, question: Question, message: bytes = b"", node: str | None = None) -> Reply:
        """Ask `node`, or by default the owner of the question's lane."""
        state, peers = self._state, self._state.peers
        if peers and question.lane:
            node = peers.owner_of(question.lane)
        try:
            if peers is None or node in (None, state.settings.node):
                return await self._answer(question, message)
            assert node is not None
            writes = question.kind in INBOUND
            timeout_s = ANSWER_TIMEOUT_S + _PEER_MARGIN_S if writes else _VIEW_TIMEOUT_S
            answer = await peers.ask(node, to_json(question) + b"\n" + message, timeout_s)
        except (NotTaken, Unanswered) as error:
            return _failure(question, error)
        status, _, body = answer.partition(b"\n")
        return Reply(int(status), Body(body))

    async def answer_peer(self, asked: bytes) -> bytes:
        head, _, message = asked.partition(b"\n")
        try:
            question = Question(*from_json(head))
            try:
                reply = await self._answer(question, message)
            except (NotTaken, Unanswered) as error:
                reply = _failure(question, error)
        except Exception as error:
            log.error("http.failed", path="(from another node)", cause=repr(error))
            reply = _refusal(500, f"Node {self._state.settings.node} failed to answer.")
        return b"".join([b"%d\n" % reply.status, *reply.body.chunks])

    async def _answer(self, question: Question, message: bytes) -> Reply:
        state, (kind, name, text, most, with_content) = self._state, question
        if kind == "overview":
            return Reply(200, await self._views.get(question, partial(overview, state)))
        runner = state.runner_of(name)
        if kind in INBOUND:
            if runner is None:
                cause = f" ({state.problem})" if state.problem else ""
                raise NotTaken(f"the lane is not running at present{cause}")
            answer = await runner.request(name, kind, message)
            return Reply(200, await _receipt(question, answer, Pace(state)))
        if runner is None or (lane := runner.engine.lanes.open.get(name)) is None:
            return _refusal(404, "No such lane is open.")

        async def make(pace: Pace) -> Body:
            if kind == "lane":
                history = runner.history.of(name, time.monotonic_ns())
                await pace.step()
                return await lane_view(lane, history, state.settings.node, pace)
            lists = JobLists(lane.view, pace, most)
            if kind == "found":
                return await lists.find(text, with_content=with_content)
            if kind in KEPT_STATES:
                return await lists.kept(kind)
            return await (lists.workers() if kind == "workers" else lists.live())

        views = self._views if kind == "lane" else self._lists
        return Reply(200, await views.get(question, make))


async def _receipt(question: Question, answer: Answer, pace: Pace) -> Body:
    """The whole receipt, even where the broker gets it in parts."""
    head = {"type": "receipt", "lane": question.lane, "seq": answer.seq}
    body = Body(to_json(head)[:-1] + b',"results":[')
    for number, result in enumerate(answer.results):
        if not question.with_content and b'"result":' in result:
            await pace.rest()
            if "result" in (fields := from_json(result)):
                del fields["result"]
                result = to_json(fields | {"result_hidden": True})
        body.add(b"," + result if number else result)
        await pace.step()
    body.add(b"]}\n")
    return body


def _failure(question: Question, error: NotTaken | Unanswered) -> Reply:
    if question.kind not in INBOUND:
        return _refusal(503, f"This cannot be shown now: {error}.")
    if isinstance(error, NotTaken):
        return _refusal(503, f"Nothing was done: {error}.")
    return _refusal(504, f"It is not known whether this was done: {error}.")


def _refusal(status: int, sentence: str) -> Reply:
    return Reply(status, Body(f"{sentence}\n".encode()))
