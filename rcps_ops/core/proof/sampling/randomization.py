"""Event ids as 64-bit keys, and the uniform draw of each key: step 7 of the proof."""

from collections.abc import Sequence

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Floats, Keys


def _scramble(values: Keys) -> Keys:
    """The output function of SplitMix64 (Steele, Lea and Flood), a bijection."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def text_keys(ids: Sequence[str]) -> Keys:
    return np.fromiter(map(xxh3_64_intdigest, map(str.encode, ids)), np.uint64, len(ids))


class KeyedUniform:
    """Gives each key a number in [0, 1), the same whenever the event is processed."""

    def __init__(self, seed: int | str) -> None:
        self._salt = np.uint64(xxh3_64_intdigest(str(seed).encode()))

    def draw(self, keys: Keys) -> Floats:
        bits = _scramble(_scramble(keys) ^ self._salt) >> np.uint64(11)
        return bits.astype(np.float64) * 2.0**-53
