"""The last step for every VC frame, whole or recovered: verify it, and deliver its packet once."""

from collections import Counter
from collections.abc import Iterable

from ssicd.vc import ip
from ssicd.vc.connection import Connection
from ssicd.vc.dispatcher import Routes
from ssicd.vc.header import FLOW_MASK, VERSION, Header, read_header

WHOLE = "whole"
"""How a packet came if it needed no recovery."""


class Delivery:
    def __init__(self, connections: Iterable[Connection]) -> None:
        self.drops: Counter[str] = Counter()
        """Of frames that belong to no connection. The others are counted by theirs."""
        self.with_answers: set[Connection] = set()
        """The connections whose outbox holds something; for the owner to empty."""
        self.sources: Routes[Connection] | None = None
        """Who may send from which addresses. Without it, a payload need not even be IP."""
        self.serve(connections)

    def serve(self, connections: Iterable[Connection]) -> None:
        self.by_flow = {connection.inbound_flow: connection for connection in connections}
        self._outbound = {connection.outbound_flow for connection in self.by_flow.values()}

    def receive(self, frame: bytes, now: float, how: str = WHOLE) -> bytes | None:
        """The frame's IP packet, if it is to be delivered."""
        connection = self.connection_of(frame)
        return self.accept(connection, frame, now, how) if connection else None

    def look_up(self, frame: bytes) -> Connection | None:
        return self.by_flow.get(int.from_bytes(frame[:3], "little") & FLOW_MASK)

    def connection_of(self, frame: bytes) -> Connection | None:
        """Counts the frame as dropped if there is none."""
        if (connection := self.look_up(frame)) is None:
            self.drops[self.why_foreign(read_header(frame))] += 1
        return connection

    def accept(self, connection: Connection, frame: bytes, now: float, how: str) -> bytes | None:
        packet = connection.receive(frame, now)
        if connection.outbox:
            self.with_answers.add(connection)
        if packet is None:
            return None
        if self.sources and not ((ends := ip.addresses(packet)) and self.sources.find(ends[0]) is connection):
            connection.drops["bad_source"] += 1
            return None
        connection.delivered[how] += 1
        return packet

    def why_foreign(self, header: Header | None) -> str:
        if header is None:
            return "bad_header"
        if header.version != VERSION:
            return "wrong_version"
        return "own_direction" if header.flow in self._outbound else "unknown_vci"

    def take_answers(self) -> list[tuple[Connection, bytes]]:
        """The control frames that receiving has called for."""
        answers = []
        while self.with_answers:
            connection = self.with_answers.pop()
            answers += [(connection, frame) for frame in connection.outbox]
            connection.outbox.clear()
        return answers
