"""The HTTP listener: the dashboard, and the routes for metrics, health and writes."""

from streamsched.web.server import check_access, serve_http

__all__ = ["check_access", "serve_http"]
