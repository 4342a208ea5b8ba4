import numpy as np

from rcps_ops.core.heuristics.rate_limit import LabelRate, LabelRateLimiter


def test_the_labels_saved_in_an_outage_last_to_the_end_of_its_backlog():
    limiter, rate = LabelRateLimiter(), LabelRate(500, 3600)
    for now in range(600, 7200, 600):
        limiter.grant(rate, 1000, now, np.array([now]))
    shares = [limiter.grant(rate, 1000, 21_600, np.array([at])) for at in range(7200, 21_600, 600)]
    assert sum(shares) * 1000 <= 40
    assert min(shares) > 0.4 * np.mean(shares[1:])
