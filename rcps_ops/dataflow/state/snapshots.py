"""The dataflow's stored state, which is packed like a calibrator's."""

from rcps_ops.core.migration import FORMAT
from rcps_ops.core.packing import DamagedStateError, NewerStateError, Snapshot, pack, unpack

__all__ = ["FORMAT", "DamagedStateError", "NewerStateError", "Snapshot", "pack", "unpack"]
