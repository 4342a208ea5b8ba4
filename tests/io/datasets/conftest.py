import numpy as np
import pyarrow.parquet as pq
import pytest

from rcps_ops.core.risks import make_risk
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.loading import load_dataset


@pytest.fixture
def load(tmp_path):
    """What the risk makes of a file: its scores and labels."""

    def load(name, content, **layout):
        path = tmp_path / "data.npz"
        if isinstance(content, str):
            path.write_text(content)
        elif isinstance(content, dict):
            np.savez(path, **content)
        else:
            pq.write_table(content, path)
        risk = make_risk(name, 0.1)
        data, load.notes = load_dataset(path, risk, Layout(**layout), need_labels=True)
        load.features = data.features
        return risk.read(data.items).tolist(), risk.read_labels(data.items, data.labels)

    return load
