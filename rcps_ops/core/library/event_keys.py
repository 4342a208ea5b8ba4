"""The keys of a library user's event ids. A whole number and its decimal text are one id."""

import re
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Items, Keys
from rcps_ops.core.proof.control.group import ControllerGroup

_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_LOWEST = -(2**63)
_END = 2**64
_LOWEST_HASH = 2**32
_ENOUGH_TO_TELL = 32


def _number_of(value: Any) -> int | None:
    if isinstance(value, str):
        return int(value) if _DECIMAL.fullmatch(value) else None
    # A column of integers turns into floats easily, so 17.0 is the id 17.
    if isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return None


def _hash(value: Any) -> int:
    return xxh3_64_intdigest(str(value).encode(errors="surrogatepass"))


def _key_of(value: Any) -> int:
    number = _number_of(value)
    if number is None:
        return _hash(value)
    return number % _END if _LOWEST <= number < _END else _hash(number)


def _former_key_of(value: Any) -> int:
    """The other key under which a snapshot in state format 2 may hold this id.

    That format hashed all text and no integer, so 7 and "7" had different keys.
    """
    number = _number_of(value)
    if number is None:
        return _hash(value)
    return _hash(number) if _LOWEST <= number < _END else number % _END


def keys_of(ids: Items, former_keys: Keys) -> Keys:
    """Whole numbers of up to 64 bits are their own keys, and all other ids are hashed.

    An id keeps the key under which an older snapshot knew it, if that is among `former_keys`.
    """
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu":
        keys = ids.astype(np.uint64, copy=False)
    else:
        keys = np.fromiter(map(_key_of, ids), np.uint64, len(ids))
    if not len(former_keys):
        return keys
    candidates = np.fromiter(map(_former_key_of, ids), np.uint64, len(ids))
    nearest = former_keys.take(former_keys.searchsorted(candidates), mode="clip")
    return np.where(nearest == candidates, candidates, keys)


def known_keys(group: ControllerGroup) -> Keys:
    """The keys of the group's remembered ids and open requests, sorted."""
    columns = list(group.seen.runs)
    for controller in group:
        columns.append(controller.current.pending.records["key"])
        columns.append(controller.current.overdue.records["key"])
    return np.unique(np.concatenate(columns))


def possible_hashes(keys: Keys) -> Keys:
    """The keys that could be hashes. If there is none, `keys_of` can skip its slow search.

    Hashes spread evenly over 64 bits. So a key below 2³² is taken for an integer id, and so are
    32 or more keys that all lie below 2⁶³. Each test errs with a chance of 2⁻³².
    """
    large = keys[keys >= _LOWEST_HASH]
    if len(large) >= _ENOUGH_TO_TELL and large.max() < _END // 2:
        return large[:0]
    return large
