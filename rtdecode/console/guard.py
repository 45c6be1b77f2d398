"""Who gets in: checks of Host, Origin and the token, before every route."""

import hmac
import ipaddress
import re
import socket

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]{1,5})?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    """Another site's page must not read the console through the operator's browser.

    Such a page either names its own Origin, or has pointed a name of its own at this machine.
    So the Host must be a number, `localhost`, this machine's name or the name that was bound.
    """

    def __init__(self, app: ASGIApp, host: str, port: int, token: str | None) -> None:
        self._app = app
        self._names = {"localhost", socket.gethostname().lower(), host.lower()}
        self._token = token
        self._cookie = f"rtdecode-{port}"  # Browsers share cookies among a host's ports.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection = HTTPConnection(scope)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                if self._is_token(connection.query_params.get("token")):
                    cookie = f"{self._cookie}={self._token}; Path=/; HttpOnly; SameSite=Strict"
                    headers.append("Set-Cookie", cookie)
            await send(message)

        if (refusal := self._refusal(connection)) is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse(refusal, 403, _HEADERS)(scope, receive, send)

    def _refusal(self, connection: HTTPConnection) -> str | None:
        host = connection.headers.get("host", "").lower()
        match = _HOST.fullmatch(host)
        if not match or not self._is_this_machine(match[1] or match[2]):
            return "The console does not go by that name. Open it by this machine's IP address."
        if connection.headers.get("origin", f"http://{host}").lower() != f"http://{host}":
            return "The console answers its own pages only."
        offers = (connection.query_params.get("token"), connection.cookies.get(self._cookie))
        if self._token and not any(map(self._is_token, offers)):
            return "Add ?token= to the address, and after it the token from console.token."
        return None

    def _is_this_machine(self, name: str) -> bool:
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._names
        return True

    def _is_token(self, offer: str | None) -> bool:
        if not offer or not self._token:
            return False
        return hmac.compare_digest(offer.encode(errors="replace"), self._token.encode())
