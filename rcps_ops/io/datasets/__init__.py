"""Find the model outputs and the labels in a file.

`io.tables` turns cells into Python values. This package settles what only a whole column can show,
such as whether its labels are masks or lists. It hands the risk scores and labels in forms that
have one reading, and the risk checks them row by row, as it checks any other input.
"""

from rcps_ops.io.datasets.dataset import Dataset
from rcps_ops.io.datasets.loading import load_labelled

__all__ = ["Dataset", "load_labelled"]
