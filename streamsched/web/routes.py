"""What each path answers."""

import asyncio
import re
from contextlib import AsyncExitStack, suppress
from functools import partial
from http import HTTPStatus
from importlib.resources import files

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from streamsched import log
from streamsched.node.state import NodeState
from streamsched.protocol.topics import INBOUND, check_name
from streamsched.web import metrics
from streamsched.web.access import HEADERS, Access, require_own_site
from streamsched.web.answers import LISTS, Answers, Question, Reply
from streamsched.web.job_lists import MOST_ROWS
from streamsched.web.overview import why_not_ready
from streamsched.web.pace import Body, Pace, Views

_JSON = "application/json"
# Further writes wait their turn before their bodies are read, which bounds the memory they take.
_WRITES_AT_ONCE = 64
_UPLOAD_TIMEOUT_S = 30.0
_TRY_AGAIN = {"Retry-After": "1"}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def application(state: NodeState, access: Access, answers: Answers) -> web.Application:
    routes = _Routes(state, access, answers)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        access.check(request)
        try:
            return await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:
            log.error("http.failed", path=request.path, cause=repr(error))
            raise web.HTTPInternalServerError from None

    app = web.Application(middlewares=[guard])
    app.on_response_prepare.append(_add_headers)
    app.router.add_get("/healthz", routes.health)
    app.router.add_get("/readyz", routes.readiness)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/internal/lanes", routes.lanes)
    app.router.add_get("/internal/lanes/{name}", routes.lane)
    app.router.add_get(f"/internal/lanes/{{name}}/{{kind:{'|'.join(LISTS)}}}", routes.list)
    app.router.add_post(f"/lanes/{{name}}/{{channel:{'|'.join(INBOUND)}}}", routes.write)
    for file in (files("streamsched.web") / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/internal/{file.name}"
            body = Body(file.read_bytes())
            app.router.add_get(path, partial(routes.send, f"{kind}; charset=utf-8", body))
    return app


class _Routes:
    def __init__(self, state: NodeState, access: Access, answers: Answers) -> None:
        self._state = state
        self._access = access
        self._answers = answers
        self._views = Views(state)
        self._writing = asyncio.Semaphore(_WRITES_AT_ONCE)

    async def health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(self, request: web.Request) -> web.Response:
        if (why := why_not_ready(self._state)) is None:
            return web.Response(text="ready\n")
        # The cause may name servers, and this route is open to all.
        cause = f": {why}" if self._access.trusts(request) else ""
        return web.Response(status=503, text=f"not ready{cause}\n")

    async def metrics(self, request: web.Request) -> web.StreamResponse:
        body = await self._views.get("metrics", partial(metrics.exposition, self._state))
        return await self.send(metrics.CONTENT_TYPE, body, request)

    async def lanes(self, request: web.Request) -> web.StreamResponse:
        node = request.query.get("node")
        return await self._reply(await self._answers.ask(Question("overview"), node=node), request)

    async def lane(self, request: web.Request) -> web.StreamResponse:
        question = Question("lane", _lane_name(request))
        return await self._reply(await self._answers.ask(question), request)

    async def list(self, request: web.Request) -> web.StreamResponse:
        most = request.query.get("most", "50")
        if not (re.fullmatch("[1-9][0-9]{0,3}", most) and int(most) <= MOST_ROWS):
            raise web.HTTPBadRequest(text=f"most must be a number from 1 to {MOST_ROWS}.\n")
        text = request.query.get("text", "").encode(errors="replace").decode()
        shown = self._state.settings.http_payloads
        question = Question(request.match_info["kind"], _lane_name(request), text, int(most), shown)
        return await self._reply(await self._answers.ask(question), request)

    async def write(self, request: web.Request) -> web.StreamResponse:
        settings = self._state.settings
        require_own_site(request)
        if not settings.http_write:
            raise web.HTTPForbidden(text="Writing is off. To turn it on, set http_write = true.\n")
        if request.content_type != _JSON:
            raise web.HTTPUnsupportedMediaType(text=f"Send JSON, with Content-Type: {_JSON}.\n")
        channel, lane = request.match_info["channel"], _lane_name(request)
        question = Question(channel, lane, with_content=settings.http_payloads)
        async with AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(_UPLOAD_TIMEOUT_S):
                    await stack.enter_async_context(self._writing)
                    message = await _read_message(request, settings.limits.max_message_bytes)
            except TimeoutError:
                text = "Nothing was done: the body came too slowly, or too many writes wait.\n"
                raise web.HTTPServiceUnavailable(text=text, headers=_TRY_AGAIN) from None
            reply = await self._answers.ask(question, message)
        return await self._reply(reply, request)

    async def _reply(self, reply: Reply, request: web.Request) -> web.StreamResponse:
        if reply.status == HTTPStatus.OK:
            return await self.send(_JSON, reply.body, request)
        headers = _TRY_AGAIN if reply.status == HTTPStatus.SERVICE_UNAVAILABLE else None
        text = b"".join(reply.body.chunks).decode()
        return web.Response(status=reply.status, text=text, headers=headers)

    async def send(self, content_type: str, body: Body, request: web.Request) -> web.StreamResponse:
        pace, response = Pace(self._state), web.StreamResponse()
        response.headers["Content-Type"] = content_type
        response.content_length = sum(map(len, body.chunks))
        await pace.rest()
        with suppress(ConnectionError):
            await response.prepare(request)
            for chunk in body.chunks if request.method != "HEAD" else ():
                await pace.step()
                await response.write(chunk)
        return response


def _lane_name(request: web.Request) -> str:
    try:
        return check_name(request.match_info["name"])
    except ValueError as error:
        raise web.HTTPNotFound(text=f"A lane's name {error}.\n") from None


async def _read_message(request: web.Request, most_bytes: int) -> bytes:
    message = bytearray()
    try:
        async for chunk in request.content.iter_any():
            message += chunk
            if len(message) > most_bytes:
                text = f"The message is too long; max_message_bytes is {most_bytes}.\n"
                raise web.HTTPRequestEntityTooLarge(most_bytes, len(message), text=text)
    except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="The body is cut short, or wrongly encoded.\n") from None
    return bytes(message)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
