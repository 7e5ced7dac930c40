"""Access control for the HTTP routes, and the security headers for browsers."""

import base64
import hashlib
import hmac

from aiohttp import web

from streamsched.settings.addresses import is_loopback

OPEN_PATHS = ("/healthz", "/readyz")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "streamsched",
    "X-Content-Type-Options": "nosniff",
}


class Access:
    def __init__(self, token: str | None) -> None:
        self._digest = _digest(token.encode(errors="surrogateescape")) if token else None

    def check(self, request: web.Request) -> None:
        if self._digest is None:
            # This blocks DNS rebinding. A hostile page can point its own host name at this machine,
            # but the browser then sends that name in the Host header.
            if not is_loopback(_host(request)):
                raise web.HTTPForbidden(
                    text="Use localhost or a loopback address, or set http_token.\n"
                )
        elif request.path not in OPEN_PATHS and not self.trusts(request):
            raise web.HTTPUnauthorized(
                text="Give http_token as a Bearer token, or as the password with any user name.\n",
                headers={"WWW-Authenticate": 'Basic realm="streamsched", charset="UTF-8"'},
            )

    def trusts(self, request: web.Request) -> bool:
        return self._digest is None or hmac.compare_digest(self._digest, _digest(_secret(request)))


def require_own_site(request: web.Request) -> None:
    """Refuse a write that another site's page has made a browser send, with the user's login."""
    headers = request.headers
    # Browsers give Sec-Fetch-Site only to loopback and HTTPS. It stays true behind a proxy.
    if site := headers.get("Sec-Fetch-Site"):
        own = site in ("same-origin", "none")
    else:
        origin, host = headers.get("Origin"), headers.get("Host", "")
        own = origin is None or origin.lower() in (
            f"http://{host.lower()}",
            f"https://{host.lower()}",
        )
    if not own:
        raise web.HTTPForbidden(text="A page of another site may not write here.\n")


def _digest(secret: bytes) -> bytes:
    """Tokens are compared by digest, so that timing does not reveal even their length."""
    return hashlib.sha256(secret).digest()


def _secret(request: web.Request) -> bytes:
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    given = value.strip().encode(errors="surrogateescape")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(given).partition(b":")[2]
        except ValueError:
            return b""
    return given if scheme.lower() == "bearer" else b""


def _host(request: web.Request) -> str:
    host = request.headers.get("Host", "localhost")  # no browser leaves it out
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
