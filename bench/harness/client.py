"""Single requests from the harness itself, over one keep-alive connection."""

from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPMessage

from harness.process import Failure
from harness.work import BROWSER_HEADERS


@dataclass(frozen=True)
class Response:
    status: int
    headers: HTTPMessage
    body: str


class Client(HTTPConnection):
    def __init__(self, port: int) -> None:
        super().__init__("127.0.0.1", port, timeout=60)

    def fetch(self, path: str, host: str = "localhost") -> Response:
        self.request("GET", path, headers={"Host": host, **BROWSER_HEADERS})
        try:
            response = self.getresponse()
            return Response(response.status, response.headers, response.read().decode())
        except HTTPException as error:
            raise Failure(f"{host}{path} gave no proper response: {error!r}") from error


def fetch(port: int, path: str, host: str = "localhost") -> Response:
    client = Client(port)
    try:
        return client.fetch(path, host)
    finally:
        client.close()
