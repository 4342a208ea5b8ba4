"""Break the proof in many ways, one at a time, and show that the exact tests catch each.

Any change to sampling, betting or settlement adds to the list. The checkout is not touched: each
mutant lives in a copy.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
CERTIFY = ["tests/core/eprocess/test_certify_steps.py", "tests/core/eprocess/test_oracle.py"]
TRACK = ["tests/core/eprocess/test_track_steps.py"]

# By file under rcps_ops/core: what goes wrong, the text to find, and what replaces it.
MUTANTS = {
    "eprocess/prefix_sums.py": [
        ("a crossing level three times too low", "-np.log(level)", "-np.log(3 * level)"),
        ("open requests cost nothing", ".add_to(self.blocks[-1].sums)", ""),
        ("a late label undoes the wrong imputation", "is_open=was_open", "is_open=True"),
    ],
    "eprocess/step_sums.py": [
        ("steps below a range are left out", "self.steps[:, :first].sum(axis=1)", "0"),
    ],
    "eprocess/fixed_sequence.py": [
        ("α is not split over the starting points", "shares / len(self._starts)", "1"),
        ("α passes on from a sequence that stopped", "if reached > end:", "if False:"),
        ("the first threshold not rejected is certified", "[-1]) + 1", "[-1])"),
    ],
    "eprocess/wealth.py": [
        ("the mixture's weights exceed 1", "np.array([0.8, 0.2])", "np.array([0.8, 0.8])"),
        ("the cubic term is dropped", ", -_KAPPAS]", ", 0 * _KAPPAS]"),
        (
            "labels are not weighted by 1/q",
            '(losses - r_hat) / records["q"][:, None]',
            "(losses - r_hat)",
        ),
        ("missing labels count as correct", "risk.highest_loss[None]", "risk.lowest_loss[None]"),
        ("an excluded event counts as no loss", "np.full((1, 2), risk.target)", "np.zeros((1, 2))"),
        ("unsampled events ignore r̂", "risk.loss_slope[:, None] * r_hat", "0"),
    ],
    "eprocess/missing_labels.py": [
        (
            "exclusions do not widen the loss's range",
            "np.maximum(risk.highest_loss, risk.target)",
            "risk.highest_loss",
        ),
    ],
    "eprocess/fixed_sample.py": [
        ("the binomial test is off by one", "bdtr(errors, n", "bdtr(errors - 1, n"),
        ("Bentkus' factor e is dropped", "np.e * binomial", "binomial"),
    ],
    "eprocess/drift.py": [
        ("the alarm level is too low", "np.log(ALARM_LEVEL)", "np.log(ALARM_LEVEL / 3)")
    ],
    "sampling/policies/base.py": [
        (
            "q has no floor in the window",
            "np.maximum(needed, self.q_min)",
            "0 * needed + self.q_min",
        ),
        (
            "the window's scale is used below it",
            "1 / (1 / self.q_min - target)",
            "1 / (1 / self.q_min_in_window - target)",
        ),
    ],
    "generation.py": [
        ("events are sampled less often than q", "events.draws < q", "events.draws < 0.9 * q")
    ],
    "settings.py": [
        ("named thresholds do not split α", "parts = named_thresholds * (", "parts = ("),
        (
            "joint confidence ignores the segments",
            "self.joint_confidence * self.most_segments",
            "0",
        ),
    ],
    "certify.py": [
        (
            "events certify before their checkpoint",
            "prefixes_within(self._checkpointed_events)",
            "prefixes_within(self.sums.events)",
        ),
        ("a warm start's test has all of α", "FIXED_SAMPLE_SHARE * self._alpha", "self._alpha"),
        (
            "the stream keeps all of α after a warm start",
            "(1 - FIXED_SAMPLE_SHARE * self._has_fixed_sample_test)",
            "1",
        ),
        ("α is split after it has been used", "if not self.counts.events:", "if True:"),
    ],
    "eprocess/charges.py": [
        ("there is no surcharge", "-np.log1p(np.expm1(-b * x) / q) / b", "x / q"),
        ("there is no log(1/α) term", "math.log(1 / alpha) / b", "0.0"),
        ("q is too low for a finite charge", "2 * b * largest_x", "0.5 * b * largest_x"),
    ],
    "eprocess/debt.py": [
        ("good times pay for bad ones", "self.total - float(self._lows.min())", "self.total"),
        (
            "a late label is counted when it arrives",
            "np.bincount(indices + 1, changes, len(self._lows)).cumsum()",
            "0",
        ),
    ],
    "eprocess/served_account.py": [
        (
            "missing labels are not charged",
            'revise(records["ordinal"], self._worst_charges(records))',
            'revise(records["ordinal"], 0 * records["q"])',
        ),
        ("the allowance ignores open requests", "max(cap, self.debt.worst)", "cap"),
        (
            "an off-grid threshold gets the lower loss",
            "terms[1]).max(axis=0)",
            "terms[1]).min(axis=0)",
        ),
    ],
    "track.py": [
        ("there is no cap", "self.is_capped = debt >=", "self.is_capped = 0 >="),
        ("the threshold moves before its checkpoint", "if not self._is_checkpointed:", "if True:"),
    ],
}
TRACK_FILES = {"eprocess/charges.py", "eprocess/debt.py", "eprocess/served_account.py", "track.py"}


def run_tests(tests, file=None, old="", new=""):
    """Gives pytest's exit status: 0 if the tests pass, and 1 if one fails."""
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory)
        for folder in ("rcps_ops", "tests"):
            shutil.copytree(CHECKOUT / folder, copy / folder)
        shutil.copy(CHECKOUT / "pyproject.toml", copy)
        if file:
            path = copy / "rcps_ops" / "core" / file
            path.write_text(path.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-x", "-q", *tests]
        environment = os.environ | {"PYTHONPATH": directory}
        return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def is_caught(mutant):
    file, fault, old, new = mutant
    caught = run_tests(TRACK if file in TRACK_FILES else CERTIFY, file, old, new) == 1
    print(f"{'caught  ' if caught else 'SURVIVED'}  {file}: {fault}", flush=True)
    return caught


def main():
    if run_tests(CERTIFY + TRACK):
        return "The tests fail with no mutant, so they can show nothing."
    mutants = [(file, *each) for file, listed in MUTANTS.items() for each in listed]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = sum(pool.map(is_caught, mutants))
    print(f"{caught} of {len(mutants)} mutants were caught.")
    return caught < len(mutants)


if __name__ == "__main__":
    sys.exit(main())
