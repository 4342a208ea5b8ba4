"""The page of a real service, before and after a restart."""

import re

from rcps_ops._util.ports import free_port
from tests.service.monitoring.page.support import FLAGS
from tests.support.monitoring import calibrated_events, get
from tests.support.service import Annotator, Service, write_config


def test_the_history_survives_a_restart(kafka, tmp_path):
    port = free_port()
    config = write_config(tmp_path, kafka, {"spam": FLAGS}, monitoring={"port": port})
    annotator = Annotator(kafka, lambda request: request["payload"])
    kafka.create(kafka.topics["events"], 1)
    kafka.send(kafka.topics["events"], calibrated_events("spam", 3000))

    def page_with(text):
        page = get(port, "/?model=spam")[1]
        return text in page and page

    def is_certified():
        annotator.work()
        return page_with(">certified<")

    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: page_with(">warming up<"), "the first checkpoint")
        service.wait_until(is_certified, "a certified threshold")
        assert service.stop() == 0
    with Service(config).wait_until_running() as service:
        page = service.wait_until(lambda: page_with(">certified<"), "the restored model")
    # Only the first run was ever at the safe end.
    assert re.search(r'aria-label="Threshold".*?class="safe-end"', page)
