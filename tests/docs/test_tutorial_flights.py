"""docs/tutorial-flights.md as it is written, but for the broker's address and a shorter stream."""

import re
import shlex
import shutil

from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.docs.examples import assert_shown_in, blocks, console_blocks, output_of, words
from tests.support.needs import CHECKOUT
from tests.support.service import Command

PAGE = "docs/tutorial-flights.md"


def test_each_carrier_goes_from_a_fixed_threshold_to_a_tracked_one(tmp_path):
    shutil.copy(CHECKOUT / "examples" / "late_flights.py", tmp_path)
    *offline, (serve, shown_recalls), (status, shown_status) = console_blocks(PAGE)
    for command, shown in offline:
        assert_shown_in(output_of(command, tmp_path), shown)

    start_broker, run, bridge = (
        shlex.split(line)[1:] for line in blocks(PAGE, "sh")[-1].splitlines()
    )
    assert start_broker == ["broker", "--embedded"]
    with EmbeddedBroker() as broker:  # the same broker, on a free port
        texts = blocks(PAGE, "toml") + blocks(PAGE, "python")
        for name, text in zip(["rcps-ops.toml", "arrivals.py", "serve.py"], texts, strict=True):
            text = text.replace("2013-07-01", "2013-05-01")  # two months, at half the cost
            (tmp_path / name).write_text(text.replace("localhost:9092", broker.address))
        with (
            Command(*run, log=tmp_path / "run.log", cwd=tmp_path) as service,
            Command(*bridge, log=tmp_path / "bridge.log", cwd=tmp_path) as queue,
        ):
            service.wait_for_log("Running")
            queue.wait_for_log("Running")
            recalls, tables = output_of(serve, tmp_path), output_of(status, tmp_path)
            assert (queue.stop(), service.stop()) == (0, 0)

    # The figures depend on timing, so only the page's conclusions are checked.
    assert words(recalls) == words(shown_recalls)
    rows = re.findall(r"^(\w\w) +([\d.]+) +([\d.]+)$", recalls, re.MULTILINE)
    fixed, tracked = (sum(float(row[column]) for row in rows) / len(rows) for column in (1, 2))
    assert tracked > fixed + 0.05
    for carrier, _, _ in rows:
        assert re.search(f"segment '{carrier}' +tracking", tables)
    headings = re.findall(r"^model .*", shown_status, re.MULTILINE)
    assert headings
    assert all(words(each) in map(words, tables.splitlines()) for each in headings)
