"""HTTP on 127.0.0.1, for whoever has the token and is no other site's page."""

import json
import secrets
import socketserver
import sys
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from segfcm._io.writing import CannotWrite
from segfcm._text import with_flags

_MOST_BYTES = 1 << 20
_OWN_HOSTS = ("127.0.0.1", "localhost")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Reply(NamedTuple):
    content: bytes
    type: str = "application/octet-stream"


class BadRequest(Exception):
    """One that the page would not send."""


# By method and path: from a request's fields to a `Reply`, or to something for JSON.
Routes = Mapping[tuple[str, str], Callable[[dict[str, Any]], Any]]


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let others share the port
    request_queue_size = 64

    def __init__(self, routes: Routes, port: int, between_requests: Callable[[], None]) -> None:
        self.routes = routes
        self.token = secrets.token_urlsafe(24)
        self._between_requests = between_requests
        self._passes = list[str]()
        try:
            super().__init__((_OWN_HOSTS[0], port), _Handler)
        except OSError as error:
            cause = str(error.strerror).lower()
            raise ValueError(f"cannot use port {port} ({cause}); choose another --port") from None

    @property
    def address(self) -> str:
        return f"http://{_OWN_HOSTS[0]}:{self.server_address[1]}/?token={self.token}"

    def address_for_once(self) -> str:
        """For a browser's command line, which other users can read. It leads to `address`, once."""
        self._passes.append(secrets.token_urlsafe(24))
        return self.address.replace(self.token, self._passes[-1])

    def redeem(self, token: str) -> bool:
        for known in self._passes:
            if secrets.compare_digest(token.encode(), known.encode()):
                self._passes.remove(known)  # of two at once, the second raises
                return True
        return False

    def service_actions(self) -> None:
        self._between_requests()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser may hang up at any time."""


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    timeout = 60
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        fields: dict[str, Any] = dict(parse_qsl(url.query))
        route = self.server.routes.get((self.command, url.path))
        length = self.headers.get("Content-Length", "0")
        token = fields.pop("token", "")
        is_own_page = self._is_from_own_page()
        if is_own_page and url.path == "/" and self.server.redeem(token):
            self._send(HTTPStatus.SEE_OTHER, Reply(b""), Location=f"/?token={self.server.token}")
        elif not (
            is_own_page and secrets.compare_digest(token.encode(), self.server.token.encode())
        ):
            self._refuse(HTTPStatus.FORBIDDEN, "open the whole address that segfcm paint printed")
        elif not route:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
        elif not (length.isdecimal() and len(length) < 10 and int(length) <= _MOST_BYTES):
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the request is too large")
        else:
            self._answer(route, fields, self.rfile.read(int(length)))

    do_POST = do_GET

    def _is_from_own_page(self) -> bool:
        """Any port will do in `Host`, since a tunnel may end at another."""
        host = self.headers.get("Host", "")
        name, _, port = host.partition(":")
        return (
            name in _OWN_HOSTS
            and (port.isdecimal() or not port)
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        )

    def _answer(self, route: Callable[[Any], Any], fields: dict[str, Any], body: bytes) -> None:
        try:
            reply = route(fields | _parsed(body))
        except BadRequest as error:
            self._refuse(HTTPStatus.BAD_REQUEST, f"the request has no valid {error}")
        except CannotWrite as error:  # the page tries again
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        except (ValueError, OSError, MemoryError) as error:
            self._refuse(HTTPStatus.CONFLICT, with_flags(error) or "the memory ran out")
        except Exception as error:
            said = f"segfcm failed ({type(error).__name__}: {error}); please report this as a bug"
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, said)
        else:
            if not isinstance(reply, Reply):
                reply = Reply(json.dumps(reply).encode(), "application/json")
            self._send(HTTPStatus.OK, reply)

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        reply = Reply(reason.encode(errors="backslashreplace"), "text/plain; charset=utf-8")
        self._send(status, reply, Connection="close")

    def _send(self, status: HTTPStatus, reply: Reply, **more: str) -> None:
        self.send_response(status)
        own = {"Content-Type": reply.type, "Content-Length": str(len(reply.content))}
        for name, value in (_HEADERS | own | more).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.content)

    def log_message(self, format: str, *args: Any) -> None:
        """A line would hold the token."""


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(body or b"{}"))
    except (ValueError, TypeError, RecursionError):
        raise BadRequest("JSON object") from None
