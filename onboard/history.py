"""The latest numbered messages, for a subscriber that missed some."""

from collections import deque
from collections.abc import Sequence
from itertools import islice

import msgspec

from gkcm.onboard.messages import NUMBERED, Fetch, Fetched, encode

MAX_REPLY_MESSAGES = 256

HistoryState = dict[str, tuple[int, list[bytes]]]

_decode_fetch = msgspec.json.Decoder(Fetch).decode


class History:
    def __init__(self, session: str, size: int) -> None:
        self.next_seq = dict.fromkeys(NUMBERED, 0)
        self._session = session
        self._payloads: dict[str, deque[bytes]] = {topic: deque(maxlen=size) for topic in NUMBERED}

    def append(self, topic: str, payload: bytes) -> None:
        self._payloads[topic].append(payload)
        self.next_seq[topic] += 1

    def answer(self, request: Sequence[bytes]) -> list[bytes]:
        """The reply's frames. It starts later than asked if the oldest messages are gone."""
        try:
            topic_frame, payload = request
            topic, fetch = topic_frame.decode(), _decode_fetch(payload)
            kept, next_seq = self._payloads[topic], self.next_seq[topic]
        except (ValueError, KeyError, RecursionError):
            usage = f'send two frames: {" or ".join(NUMBERED)}, then {{"session": ..., "seq": ...}}'
            return [b"error", encode({"error": usage})]
        oldest = next_seq - len(kept)
        seq = min(max(fetch.seq, oldest), next_seq) if fetch.session == self._session else next_seq
        payloads = islice(kept, seq - oldest, seq - oldest + MAX_REPLY_MESSAGES)
        return [topic_frame, encode(Fetched(self._session, seq, next_seq)), *payloads]

    def snapshot(self) -> HistoryState:
        return {topic: (self.next_seq[topic], list(kept)) for topic, kept in self._payloads.items()}

    def restore(self, state: HistoryState) -> None:
        for topic, (next_seq, payloads) in state.items():
            self.next_seq[topic] = next_seq
            self._payloads[topic].clear()
            self._payloads[topic].extend(payloads)
