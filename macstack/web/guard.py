"""Lets in only the user who has the printed address.

The token keeps out other users of this computer. The checks of Host and Origin keep out other
sites in the user's own browser, even one whose name has been pointed at loopback.
"""

import re
import secrets

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

# Any port will do, since a tunnel may bring the page to another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
        " img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # The token is in the address.
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def guard(token: str) -> Middleware:
    """The token is the first part of every path."""

    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        if objection := _objection(request, token):
            return web.Response(status=403, text=f"Refused: {objection}.\n", headers=_HEADERS)
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    return admit


def _objection(request: web.Request, token: str) -> str:
    host = request.headers.get("Host", "")
    if not _LOOPBACK.fullmatch(host):
        return "this page answers only as 127.0.0.1 or localhost"
    own_origin = f"http://{host}"
    if request.headers.get("Origin", own_origin) != own_origin:
        return "the request comes from another site"
    given, _, _ = request.path.removeprefix("/").partition("/")
    if not given.isascii() or not secrets.compare_digest(given, token):
        return "open the whole address that macstack has printed, with its token"
    return ""
