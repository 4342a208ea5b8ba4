"""Notice lists of scores whose length differs from the model's usual one."""

from collections import Counter
from typing import Any

import numpy as np

from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, SourceRecord
from rcps_ops.messages import DeadLetter

_DECISIVE_EVENTS = 50


class ClassCount:
    """The number of classes is the commonest among a model's first events, and then stays."""

    def __init__(self, count: int = 0, votes: list[Any] | None = None) -> None:
        self.count = count
        self.votes = votes or []
        """Pairs of a length and its events so far. Empty once the count is settled."""

    def screen(self, events: CheckedEvents, room: int) -> tuple[EventBatch, list[DeadLetter]]:
        """The events that fit, and dead letters of about `room` bytes for the others."""
        batch, records = events
        items = batch.items
        if items.dtype != object:
            lengths = np.full(len(items), items.shape[1] if items.ndim > 1 else 0)
        else:
            lengths = np.array([len(item) if isinstance(item, list) else 0 for item in items])
        if (self.votes or not self.count) and lengths.any():
            votes = Counter(dict(self.votes)) + Counter(lengths[lengths > 0].tolist())
            self.count, most = votes.most_common(1)[0]
            ranked = votes.most_common(_DECISIVE_EVENTS)
            self.votes = [] if most >= _DECISIVE_EVENTS else [list(pair) for pair in ranked]
        fits = (lengths == 0) | (lengths == self.count)
        if fits.all():
            return batch, []
        # A record that was split into several events gets one dead letter.
        unfit = {id(records[row]): row for row in np.flatnonzero(~fits).tolist()}
        return batch.take(fits), [
            SourceRecord.of(records[row]).refused(
                f"there are {lengths[row]} scores, but this model has had {self.count}: "
                "give a changed model a new model_version, or set `classes`",
                room,
            )
            for row in unfit.values()
        ]
