"""Names for the kinds of numpy array that the package passes around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
Column = NDArray[Any]
Items = Sequence[Any] | Column
"""An entry for each event: a score, a row of scores, a mapping from class to score, or a label."""
