"""The slow app, run as `python -m harness.app PORT`: a few slots, each held for a fixed time by a request.

It also tells what headers it got (/echo) and how busy it has been (/stats).
"""

import asyncio
import contextlib
import json
import sys
import time

SLOTS = 16
SERVICE_SECONDS = 0.02


class App:
    def __init__(self) -> None:
        self.slots = asyncio.Semaphore(SLOTS)
        self.in_hand = 0
        self.busy_seconds = 0.0

    async def serve(self, port: int) -> None:
        server = await asyncio.start_server(self.converse, "127.0.0.1", port, backlog=1024)
        await server.serve_forever()

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                request_line, *headers = head.decode().strip().split("\r\n")
                body = json.dumps(await self.answer(request_line.split()[1], headers)).encode()
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    async def answer(self, path: str, headers: list[str]) -> object:
        if path == "/echo":
            return headers
        if path == "/stats":
            return {"in_hand": self.in_hand, "busy_seconds": self.busy_seconds, "clock": time.monotonic()}
        if path == "/slow":
            self.in_hand += 1
            async with self.slots:
                began = time.monotonic()
                await asyncio.sleep(SERVICE_SECONDS)
                self.busy_seconds += time.monotonic() - began
            self.in_hand -= 1
        return "done"


if __name__ == "__main__":
    asyncio.run(App().serve(int(sys.argv[1])))
