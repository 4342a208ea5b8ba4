"""State as bytes: a format number, a checksum, and MessagePack of plain data and arrays."""

from numbers import Real
from typing import Any

import msgspec
import numpy as np
from xxhash import xxh3_64_hexdigest

from rcps_ops.core.state.migration import FORMAT
from rcps_ops.errors import StateError

_ARRAY = 1

Snapshot = dict[str, Any]


class DamagedStateError(StateError):
    def __init__(self, damage: str) -> None:
        super().__init__(
            f"the state is damaged ({damage}). Restore a backup, or move the state directory "
            "away to start the next generation of every model"
        )


class NewerStateError(StateError):
    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(
            f"a newer release wrote this state ({what} {found}; this one reads up to {known}): "
            "upgrade rcps-ops"
        )


def _encode_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Real):
        return float(value)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise NotImplementedError(f"{type(value)} is not plain data")
    parts = [value.dtype.str, value.shape, value.tobytes()]
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(parts))


def _decode_array(code: int, data: memoryview) -> Any:
    dtype, shape, raw = msgspec.msgpack.decode(data)
    return np.frombuffer(raw, dtype).reshape(shape).copy()


def pack(state: dict[str, Any]) -> Snapshot:
    data = msgspec.msgpack.encode(state, enc_hook=_encode_array)
    return {"format": FORMAT, "checksum": xxh3_64_hexdigest(data), "data": data}


def unpack(snapshot: Any) -> dict[str, Any]:
    if not isinstance(snapshot, dict) or not isinstance(snapshot.get("format"), int):
        raise DamagedStateError("a snapshot has no format number")
    if snapshot["format"] > FORMAT:
        raise NewerStateError("format", snapshot["format"], FORMAT)
    data = snapshot.get("data")
    if not isinstance(data, bytes) or xxh3_64_hexdigest(data) != snapshot.get("checksum"):
        raise DamagedStateError("a snapshot's checksum does not match")
    state: dict[str, Any] = msgspec.msgpack.decode(data, ext_hook=_decode_array)
    return state
