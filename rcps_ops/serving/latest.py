"""Which update is a key's latest, when its records lie in several partitions."""

from rcps_ops.io.kafka.published import recency_key
from rcps_ops.serving.threshold import ServedThreshold


class KeyHistory:
    """Adding partitions moves a key, so the order of reading is not that of writing.

    Within a partition the last record counts, unless its generation is over. Between partitions
    the update that calibration reached later does. A tombstone ends all that was written before it.
    """

    def __init__(self) -> None:
        self._updates: dict[int, tuple[ServedThreshold, int]] = {}
        self._removals: dict[int, int] = {}

    def add(self, partition: int, timestamp: int, update: ServedThreshold | None) -> None:
        if update is None:
            self._updates.pop(partition, None)
            self._removals[partition] = timestamp
        elif update.generation >= self._updates.get(partition, (update,))[0].generation:
            self._updates[partition] = (update, timestamp)

    def latest(self) -> ServedThreshold | None:
        standing = [
            (update, written)
            for partition, (update, written) in self._updates.items()
            if all(other == partition or at < written for other, at in self._removals.items())
        ]
        if not standing:
            return None
        return max(standing, key=lambda entry: (recency_key(entry[0]), entry[1]))[0]
