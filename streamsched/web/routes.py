"""What each path answers."""

from contextlib import suppress
from functools import partial
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsched import log
from streamsched.node.state import NodeState
from streamsched.web import metrics
from streamsched.web.access import HEADERS, Access
from streamsched.web.lane_view import lane_view
from streamsched.web.overview import overview, why_not_ready
from streamsched.web.pace import Body, Pace, Views

_JSON = "application/json"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def application(state: NodeState, access: Access) -> web.Application:
    routes = _Routes(state, access)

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
    for file in (files("streamsched.web") / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/internal/{file.name}"
            body = Body(file.read_bytes())
            app.router.add_get(path, partial(routes.send, f"{kind}; charset=utf-8", body))
    return app


class _Routes:
    def __init__(self, state: NodeState, access: Access) -> None:
        self._state = state
        self._access = access
        self._views = Views(state)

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
        body = await self._views.get("lanes", partial(overview, self._state))
        return await self.send(_JSON, body, request)

    async def lane(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]

        async def make(pace: Pace) -> Body:
            for runner in self._state.runners.values():
                if lane := runner.engine.lanes.open.get(name):
                    return await lane_view(lane.view(), self._state.settings, pace)
            raise web.HTTPNotFound(text="This node runs no such lane.\n")

        return await self.send(_JSON, await self._views.get(f"lanes/{name}", make), request)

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


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
