import pickle
import subprocess
import sys

import numpy as np
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.core.heuristics.policies import make_policy
from rcps_ops.core.heuristics.policies.base import PolicyInputs
from rcps_ops.errors import ConfigError
from tests.core.heuristics.policies import networks
from tests.support.needs import needs_torch

RISK = make_risk("false_positive", 0.1)


@pytest.fixture
def torch():
    return needs_torch()


def learner(network=None):
    needs_torch()
    predictor = network and f"{networks.__name__}:{network}"
    return Calibrator(RISK, policy="learned", budget=0.2, predictor=predictor)


def batch(number, size=300):
    """Events whose label follows from their first feature far better than from their score."""
    generator = np.random.default_rng(number)
    scores, features = generator.uniform(0.3, 0.7, size), generator.normal(size=(size, 2))
    return scores, features, features[:, 0] + 2.5 * (scores - 0.5) > 0


def feed(calibrator, numbers, spoil=lambda features: features):
    """Gives all that a user could see."""
    seen = []
    for number in numbers:
        scores, features, labels = batch(number)
        requests = calibrator.observe(scores, features=spoil(features))
        calibrator.settle(requests.ids, labels[requests.rows])
        seen.append((requests.ids, requests.probabilities.tolist(), calibrator.threshold))
    return seen


def learned_state(calibrator):
    return calibrator.snapshot()["controllers"][0]["current"]["sampler"]["learned"]


def predict(calibrator, scores, features=None):
    events = PolicyInputs(RISK.breakpoints(scores), 1 - scores, np.ones(len(scores)), features)
    return calibrator._own.current.sampler.policy.propose(events)


def squared_error(calibrator):
    scores, features, labels = batch(999, 5000)
    return np.mean((predict(calibrator, scores, features)[0] - ~labels) ** 2)


def is_plain(value):
    if isinstance(value, dict):
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(is_plain, value))
    return type(value) in (int, float, str) or (type(value) is np.ndarray and value.dtype != object)


def test_corrects_a_miscalibrated_model():
    calibrator, generator = learner(), np.random.default_rng(0)
    for _ in range(30):
        scores = generator.random(400)
        requests = calibrator.observe(scores)
        calibrator.settle(requests.ids, (generator.random(400) < scores**3)[requests.rows])
    scores = np.linspace(0.05, 0.95, 50)
    # The model's own estimates are off by 0.27 on average.
    assert np.abs(predict(calibrator, scores)[0] - (1 - scores**3)).mean() < 0.05


def test_labels_change_nothing_until_the_next_block():
    calibrator = learner("Linear")
    feed(calibrator, range(10))
    scores, features, labels = batch(10)
    requests = calibrator.observe(scores, features=features, max_requests=10)
    before = predict(calibrator, scores, features)
    calibrator.settle(requests.ids, labels[requests.rows])
    np.testing.assert_array_equal(predict(calibrator, scores, features), before)


@pytest.mark.parametrize("network", ["Linear", "Random", "Lazy", "Fixed"])
def test_a_users_module_learns_what_the_scores_lack(network):
    calibrator = learner(network)
    feed(calibrator, range(20))
    assert squared_error(calibrator) < 0.08  # the scores alone cannot get under 0.23
    assert calibrator.progress.requests <= 1.05 * 0.2 * calibrator.progress.events


@pytest.mark.parametrize(
    "network", ["Raises", "GivesNan", "GivesText", "WrongShape", "Diverges", "Misleads"]
)
def test_a_broken_module_ends_up_ignored(network, caplog):
    broken, plain = learner(network), learner()
    feed(broken, range(15))
    feed(plain, range(15))
    assert broken.status == "certified"
    assert squared_error(broken) == pytest.approx(squared_error(plain), abs=0.01)
    assert caplog.text.count("failed on features of length 2") == (network != "Misleads")
    assert is_plain(learned_state(broken))


def test_odd_features_spoil_only_their_own_events():
    def spoil(features):
        rows = list(features)
        for index, odd in enumerate([None, [], [1.0], [1.0] * 9, [np.nan, 0], [1e300, 0], 3.0]):
            rows[index::30] = [odd] * len(rows[index::30])
        return rows

    calibrator = learner("Linear")
    feed(calibrator, [0], spoil=lambda features: features[:, :1])
    feed(calibrator, [1], spoil=lambda features: None)
    feed(calibrator, range(2, 20), spoil)
    assert squared_error(calibrator) < 0.08


@pytest.mark.parametrize("network", [None, "Random", "Lazy"])
@pytest.mark.parametrize("batches", [0, 6])
def test_a_restored_learner_goes_on_identically(network, batches):
    original, restored = learner(network), learner(network)
    feed(original, range(batches))
    snapshot = original.snapshot()
    assert is_plain(learned_state(original))
    saved = pickle.dumps(snapshot)
    expected = feed(original, range(6, 10))
    assert pickle.dumps(snapshot) == saved
    restored.restore(pickle.loads(saved))
    assert feed(restored, range(6, 10)) == expected


@pytest.mark.parametrize(
    ("before", "after"), [("Linear", "Random"), ("Linear", None), (None, "Linear")]
)
def test_another_module_keeps_the_evidence(before, after):
    old, new = learner(before), learner(after)
    feed(old, range(8))
    new.restore(old.snapshot())
    assert new.threshold == old.threshold < 1
    feed(new, range(8, 22))
    assert (squared_error(new) < 0.1) == (after is not None)


def test_a_module_edited_under_the_same_name_learns_from_the_start(monkeypatch, caplog):
    old = learner("Linear")
    feed(old, range(8))
    monkeypatch.setitem(vars(networks), "Linear", networks.Random)
    new = learner("Linear")
    new.restore(old.snapshot())
    assert "has changed" in caplog.text
    assert new.threshold == old.threshold
    feed(new, range(8, 22))
    assert squared_error(new) < 0.1


def test_is_deterministic_and_leaves_torchs_generator_alone(torch):
    runs = []
    for seed, mode in ((1, torch.enable_grad), (2, torch.inference_mode)):
        state = torch.manual_seed(seed).get_state()
        with mode():
            runs.append(feed(learner("Random"), range(6)))
        assert torch.equal(torch.get_rng_state(), state)
    assert runs[0] == runs[1]


def test_the_order_of_a_blocks_labels_leaves_no_trace():
    def one_by_one(order):
        calibrator = learner("Linear")
        for number in range(6):
            scores, features, labels = batch(number)
            requests = calibrator.observe(scores, features=features)
            for name, row in list(zip(requests.ids, requests.rows, strict=True))[::order]:
                calibrator.settle([name], [labels[row]])
        return learned_state(calibrator)

    np.testing.assert_equal(one_by_one(1), one_by_one(-1))


def test_state_stays_bounded(torch):
    policy = make_policy("learned", RISK, f"{networks.__name__}:Linear")
    scores, features, labels = batch(0, 2000)
    sizes = set()
    for _ in range(3):
        policy.learn(
            PolicyInputs(RISK.breakpoints(scores), scores, scores, features), 1.0 * labels, scores
        )
        sizes.add(len(pickle.dumps(policy.snapshot())))
    assert len(sizes) == 1


@pytest.mark.parametrize(
    ("policy", "predictor", "message"),
    [
        ("learned", f"{networks.__name__}:NeedsArguments", "cannot be built with no arguments"),
        ("learned", "pathlib:Path", "must be a subclass of Module"),
        ("learned", "absent_module:Net", "cannot load"),
        ("auto", f"{networks.__name__}:Linear", 'needs policy = "learned"'),
    ],
)
def test_a_wrong_predictor_is_refused_at_once(torch, policy, predictor, message):
    with pytest.raises(ConfigError, match=message):
        make_policy(policy, RISK, predictor)


def test_without_torch_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(RcpsOpsError, match=r'pip install "\.\[torch\]"'):
        make_policy("learned", RISK)


def test_no_other_policy_imports_torch():
    program = (
        "import sys; from rcps_ops import Calibrator, make_risk\n"
        "Calibrator(make_risk('false_positive', 0.1), policy='pretrain').observe([0.5])\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
