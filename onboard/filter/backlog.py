"""Puts the queues of several senders back into the order of time.

ZeroMQ takes from its senders in turn. After an outage a 20 Hz compass would then trail a 5 Hz DVL, and both
would trail the modem, by minutes. So stamped messages are read ahead, and the oldest of the senders' first
messages goes next. One sender's messages keep their order, and unstamped ones count as one sender's.
"""

import math
from collections import deque

from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.onboard.messages import Topic
from gkcm.onboard.recording.checkpoint import Batch

_MAX_BYTES = 8 << 20
_ITEM_BYTES = 200  # Python's own, for each message
_MAX_SENDERS = 64


class _Origin(Struct):
    sender: str = ""
    t: float = -math.inf  # what has no time waits for nothing


_decode_origin = Topic("origin", _Origin).decode


class Backlog:
    def __init__(self) -> None:
        self._queues: dict[str, deque[tuple[float, str, bytes]]] = {}
        self._count = self._bytes = 0

    def __len__(self) -> int:
        return self._count

    def wants_more(self, batch_size: int) -> bool:
        return self._count < batch_size or (self._bytes < _MAX_BYTES and any(self._queues))

    def put(self, topic: str, payload: bytes) -> None:
        try:
            origin = _decode_origin(payload)
        except InputError:
            origin = _Origin()
        is_kept_apart = origin.sender in self._queues or len(self._queues) < _MAX_SENDERS
        self._queues.setdefault(origin.sender if is_kept_apart else "", deque()).append(
            (origin.t, topic, payload)
        )
        self._count += 1
        self._bytes += len(payload) + _ITEM_BYTES

    def take(self, batch_size: int) -> Batch:
        batch: Batch = []
        queues = self._queues
        while queues and len(batch) < batch_size:
            sender = min(queues, key=lambda name: _due_t(queues[name]))
            _, topic, payload = queues[sender].popleft()
            if not queues[sender]:
                del queues[sender]
            batch.append((topic, payload))
            self._count -= 1
            self._bytes -= len(payload) + _ITEM_BYTES
        return batch


def _due_t(queue: deque[tuple[float, str, bytes]]) -> float:
    """A message is due no later than the next of its sender, so one wild stamp holds up none behind it."""
    next_t = queue[1][0] if len(queue) > 1 else -math.inf
    return queue[0][0] if next_t == -math.inf else min(queue[0][0], next_t)
