"""The table of open requests, against a plain list."""

import numpy as np

from rcps_ops.core.proof.bounds.records import new_records
from rcps_ops.core.proof.control.pending import Pending
from rcps_ops.core.state.packing import pack, unpack


def test_it_holds_what_a_plain_list_does_whatever_comes_and_goes():
    rng, pending, plain = np.random.default_rng(0), Pending(), {}
    for step in range(300):
        records = new_records(rng.integers(40))
        records["ordinal"] = 100 * step + np.arange(len(records))
        records["key"] = rng.integers(600, size=len(records))  # ids come again while open
        records["deadline"] = step + rng.integers(60)
        pending.add(records, records["ordinal"].astype(float).tolist(), [None] * len(records))
        plain |= {
            ordinal: (key, due)
            for key, ordinal, due in records[["key", "ordinal", "deadline"]].tolist()
        }

        if step % 3 == 0:
            keys = dict.fromkeys(rng.integers(600, size=20).tolist(), 0)
            slots = pending.match(keys)[0]
            expected = [ordinal for ordinal, (key, _) in plain.items() if key in keys]
        elif step % 3 == 1:
            slots = pending.due(step)
            expected = [ordinal for ordinal, (_, due) in plain.items() if due <= step]
        else:
            slots = pending.oldest(min(5, len(plain)))
            expected = list(plain)[:5]
        assert pending.items[slots].tolist() == pending.take(slots)["ordinal"].tolist() == expected
        pending.remove(slots)
        plain = {ordinal: each for ordinal, each in plain.items() if ordinal not in expected}
        if step % 70 == 0:
            before = pending.records
            pending = Pending(unpack(pack(pending.snapshot())))
            assert pending.records.tolist() == before.tolist()
        assert len(pending) == pending.unanswered == len(plain)
