"""The dashboard, metrics and health routes: read-only views of a running service."""

from streamsched.web.server import serve_http

__all__ = ["serve_http"]
