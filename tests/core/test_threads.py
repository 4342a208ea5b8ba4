"""One calibrator among threads, and across a fork."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rcps_ops import Calibrator, CustomRisk, make_risk


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_threads_lose_no_event_and_no_label(mode, frequent_switches, tmp_path):
    calibrator = Calibrator(make_risk("recall", at_least=0.9, grid_size=100), budget=0.3, mode=mode)

    def handle(seed):
        rng = np.random.default_rng(seed)
        scores = rng.random(20)
        requests = calibrator.observe(scores)
        assert calibrator.settle(requests.ids, (rng.random(20) < scores)[requests.rows]).all()
        if seed % 20 == 0:
            calibrator.save(tmp_path / "saved")
            assert Calibrator.load(tmp_path / "saved").progress.events % 20 == 0
        return requests.ids

    with ThreadPoolExecutor(8) as pool:
        ids = [each for batch in pool.map(handle, range(120)) for each in batch]
    assert calibrator.progress.events == 2400
    assert calibrator.progress.labels == len(ids) == len(set(ids))


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_child_forked_during_a_call_gets_a_whole_calibrator():
    is_inside = threading.Event()

    class Slow(CustomRisk):
        rule = "score >= threshold"
        thresholds = (1.0, 0.0)

        def loss(self, scores, label, thresholds):
            is_inside.set()
            threading.Event().wait(0.2)
            return [0, 0]

    calibrator = Calibrator(make_risk(Slow(), 0.1), policy="all")
    calibrator.observe([0.5])
    thread = threading.Thread(target=calibrator.settle, args=([0], [1]))
    thread.start()
    is_inside.wait()

    def in_child():
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(lambda: calibrator.progress.labels).result() == 1

    child = multiprocessing.get_context("fork").Process(target=in_child)
    child.start()
    child.join(30)
    child.kill()
    thread.join()
    assert child.exitcode == 0
