"""What the labels topic says about one event, and whether an answer would add to it."""

import hashlib
import math
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from rcps_ops.messages import Label, model_key


class Address(NamedTuple):
    """The fields of a request that its label needs."""

    model: str
    model_version: str | None
    event_id: str
    request_id: str

    @classmethod
    def of(cls, label: Label) -> Self:
        """The address of a reviewed event, which has a label but no request."""
        name = ascii((label.key, label.event_id)).encode()
        request_id = hashlib.blake2b(name, digest_size=16).hexdigest()
        return cls(label.model, label.model_version, label.event_id, request_id)

    @property
    def key(self) -> str:
        return model_key(self.model, self.model_version)


class WrittenLabel(NamedTuple):
    """A usable label on the topic."""

    message: Label
    written_at: float
    is_checked: bool
    """Whether it came from a sheet that `labels export --errors` wrote."""


def _digest(label: Any) -> int:
    """A hash to remember in place of the label, which may be a large mask."""
    return hash(repr(label))


@dataclass(slots=True)
class Answers:
    """One event's labels and skips. Times are Unix times."""

    heard_at: float = field(default_factory=time.time)
    is_checked: bool = False
    """Whether the latest label came from a sheet of errors."""
    _all: tuple[int, ...] = ()
    _latest: int | None = None
    _latest_at: float = -math.inf

    def add(self, written: WrittenLabel) -> None:
        digest = _digest(written.message.label)
        if digest not in self._all:
            self._all += (digest,)
        # Labels in different partitions are read in any order. A skip takes back no label.
        if written.message.label is not None and written.written_at >= self._latest_at:
            self._latest = digest
            self._latest_at = written.written_at
            self.is_checked = written.is_checked

    @property
    def has_label(self) -> bool:
        """False if there are only skips."""
        return self._latest is not None

    def lacks(self, label: Any, changed_at: float) -> bool:
        """Whether to send an answer that its annotator last changed at this time.

        An answer that was sent and then replaced goes again only if it has been given anew since.
        Otherwise reading an old answer would undo someone else's correction.
        """
        digest = _digest(label)
        if digest not in self._all:
            return True
        return label is not None and digest != self._latest and changed_at > self._latest_at
