"""Clients that ask as fast as they are answered, never retry, and enter every answer in the ledger."""

import asyncio
import json
import re
import time
from contextlib import closing, suppress
from random import Random

from soak.ledger import Answer, Exchange, Ledger
from soak.victims import Node

TIMEOUT = 60
# A request's own copy of a context header must never reach the app.
REQUEST = "{method} /echo HTTP/1.1\r\nHost: {host}\r\nX-Tenant-DB-DSN: client\r\nContent-Length: 0\r\n\r\n"


class Client:
    def __init__(self, nodes: list[Node], hosts: list[str], ledger: Ledger, seed: float) -> None:
        self.nodes, self.hosts, self.ledger = nodes, hosts, ledger
        self.random = Random(seed)

    async def run(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            node = self.random.choice([node for node in self.nodes if node.is_up])
            began = time.monotonic()
            try:
                reader, writer = await asyncio.open_connection("127.0.0.1", node.port)
            except OSError as error:
                self._record(node, self.hosts[0], began, f"broken: {error!r}")
                await asyncio.sleep(0.1)
                continue
            with closing(writer):
                for _ in range(self.random.randint(1, 200)):
                    if stopping.is_set() or not node.is_up or not await self._ask(node, reader, writer):
                        break

    async def _ask(self, node: Node, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Whether the connection is still good."""
        host, method = self.random.choice(self.hosts), self.random.choice(["GET", "POST"])
        sent = time.monotonic()
        writer.write(REQUEST.format(method=method, host=host).encode())
        try:
            answer = await asyncio.wait_for(read_answer(reader), TIMEOUT)
        except (OSError, EOFError, asyncio.TimeoutError) as error:
            self._record(node, host, sent, f"broken: {error!r}")
            return False
        self._record(node, host, sent, answer)
        return True

    def _record(self, node: Node, host: str, sent: float, answer: Answer) -> None:
        self.ledger.record(Exchange(node.name, host, sent, time.monotonic(), answer))


async def read_answer(reader: asyncio.StreamReader) -> Answer:
    head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
    length = re.search(r"content-length: (\d+)", head)
    body = await reader.readexactly(int(length[1]) if length else 0)
    if refusal := re.search(r"x-tenantry-error: (\w+)", head):
        return refusal[1]
    if head.startswith("http/1.1 200"):
        with suppress(ValueError):
            lines = (line.partition(":") for line in json.loads(body))
            headers = (f"{name.lower()}:{value}" for name, _, value in lines)
            return tuple(sorted(header for header in headers if header.startswith("x-tenant-")))
    return f"unexpected: {head!r} {body!r}"
