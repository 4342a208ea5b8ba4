"""Find the model outputs and the labels in a file."""

from rcps_ops.io.datasets.dataset import Dataset
from rcps_ops.io.datasets.loading import load_labelled

__all__ = ["Dataset", "load_labelled"]
