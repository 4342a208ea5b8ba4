"""Break the proof in many ways, one at a time, and show that the exact tests catch each.

Any change to sampling, betting or settlement adds to the list. The checkout is not touched: each
mutant lives in a copy. Arguments name the files whose mutants to run, and the default is all.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
STEPS = "tests/core/proof/test_{}_steps.py".format
CERTIFY = [STEPS("certify"), "tests/core/proof/test_oracle.py"]
TRACK, SERVED, SAMPLING, SETTLEMENT = (
    [STEPS(name)] for name in ("track", "served", "sampling", "settlement")
)
RESTRAINT = ["tests/core/proof/test_restraint.py"]
ALL_TESTS = [*SAMPLING, *SERVED, *SETTLEMENT, *RESTRAINT, *TRACK, *CERTIFY]

# By file under rcps_ops/core: what goes wrong, the text to find, and what replaces it.
MUTANTS = {
    "proof/bounds/prefix_sums.py": [
        ("a crossing level three times too low", "-np.log(level)", "-np.log(3 * level)"),
        ("open requests cost nothing", ".add_to(self.blocks[-1].sums)", ""),
        ("slow labels never complete a prefix", "counts[:-1])) + 2)", "counts[:-1])) * 0 + 1)"),
        ("a late label undoes the wrong imputation", "is_open=was_open", "is_open=True"),
    ],
    "proof/bounds/step_sums.py": [
        ("steps below a range are left out", "steps[:, :first].sum(axis=1)", "0"),
    ],
    "proof/bounds/fixed_sequence.py": [
        ("α is not split over the starting points", "shares / len(self._starts)", "1"),
        ("α passes on from a sequence that stopped", "if reached > end:", "if False:"),
        ("the first threshold not rejected is certified", "[-1]) + 1", "[-1])"),
    ],
    "proof/bounds/wealth.py": [
        ("the mixture's weights exceed 1", "np.array([0.8, 0.2])", "np.array([0.8, 0.8])"),
        ("the cubic term is dropped", ", -_KAPPAS]", ", 0 * _KAPPAS]"),
        (
            "labels are not weighted by 1/q",
            '(losses - r_hat) / records["q"][:, None]',
            "(losses - r_hat)",
        ),
        ("missing labels count as correct", "risk.highest_loss[None]", "risk.lowest_loss[None]"),
        ("an excluded event counts as no loss", "np.full((1, 2), risk.target)", "np.zeros((1, 2))"),
        ("unsampled events ignore their weights", "payoffs *= weights", "pass"),
        ("unsampled events ignore r̂", "risk.loss_slope[side] * r_hat", "0 * r_hat"),
        ("IPW ignores unsampled events' weights", "totals([weights, ", "totals([weights**0, "),
        ("the squares of weights are cubes", "weights**2, weights**3", "weights**3, weights**3"),
    ],
    "proof/bounds/missing_labels.py": [
        (
            "exclusions do not widen the loss's range",
            "np.maximum(risk.highest_loss, risk.target)",
            "risk.highest_loss",
        ),
    ],
    "proof/bounds/fixed_sample.py": [
        ("the binomial test is off by one", "bdtr(errors, n", "bdtr(errors - 1, n"),
        ("Bentkus' factor e is dropped", "np.e * binomial", "binomial"),
    ],
    "proof/bounds/drift.py": [
        ("the alarm level is too low", "np.log(ALARM_LEVEL)", "np.log(ALARM_LEVEL / 3)")
    ],
    "proof/bounds/plan.py": [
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
    "proof/control/requests.py": [
        (
            "a late label counts twice",
            "raw_losses)\n        requests.remove(slots)",
            "raw_losses)\n        requests.remove(slots[: len(slots) * was_open])",
        ),
        (
            "a provisional label counts in the proofs",
            "if was_open and self._settings.waits_for_deadlines:",
            "if False:",
        ),
        (
            "early positives pass for a sample",
            'return settings.missing_labels == "negative" or ',
            "return ",
        ),
    ],
    "heuristics/steering.py": [
        (
            "the cap is above the allowance's",
            "return min(allowance.cap, horizons",
            "return max(allowance.cap, horizons",
        )
    ],
    "proof/control/generation.py": [
        ("events are sampled less often than q", "events.draws < q", "events.draws < 0.9 * q"),
        (
            "the threshold at reading time is taken for the served one",
            "if events.timestamps is not None:",
            "if False:",
        ),
        (
            "reviewed events count after a batch is cut",
            "counted = int(paid[-1]) + 1 if",
            "counted = len(q) if",
        ),
        ("the debt ignores the events' weights", "served.w * events.weights", "served.w"),
    ],
    "settings.py": [
        ("named thresholds do not split α", "parts = named_thresholds * (", "parts = ("),
        (
            "joint confidence ignores the segments",
            "self.joint_confidence * self.most_segments",
            "0",
        ),
    ],
    "proof/control/certify.py": [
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
        ("α is split after it has been used", "if not self.counts.events and not", "if not"),
        ("a weighted sample gets the binomial test", " and not is_weighted:", ":"),
        ("with weights z can fall below −1", "if self._settings.max_weight is None else 0.0", ""),
        (
            "a limit certifies an untested threshold",
            "not self.tests.covers(hold.indices[0])",
            "False",
        ),
    ],
    "proof/bounds/charges.py": [
        ("there is no surcharge", "-np.log1p(np.expm1(-b * x) / q) / b", "x / q"),
        ("there is no log(1/α) term", "math.log(1 / alpha) / b", "0.0"),
        ("q is too low for a finite charge", "2 * b * largest_x", "0.5 * b * largest_x"),
    ],
    "proof/bounds/debt.py": [
        (
            "good times pay for bad ones",
            "self._group_shifts).min(axis=1)",
            "self._group_shifts)[:, 0] * 0",
        ),
        (
            "a late label leaves its group's summary stale",
            "self._is_stale[stretches // _GROUP] = True",
            "pass",
        ),
        (
            "compaction forgets what open requests may add",
            "self._shifts[_WORST, 1:size] = upsides",
            "pass",
        ),
    ],
    "proof/bounds/bet_mixture.py": [
        (
            "a bet is used where q is too low for it",
            "_LARGEST_POWER + 1 - exponents",
            "_LARGEST_POWER - exponents",
        ),
        (
            "events that a bet cannot cover cost nothing",
            "return by_first_bet[::-1]",
            "return 0 * by_first_bet[::-1]",
        ),
        ("the weights exceed 1", "(1 - _IDLE_WEIGHT) * _PRIOR /", "_PRIOR /"),
        (
            "credits have no discount",
            "-charge(-amounts[:, None], q[:, None], BETS)",
            "(amounts / q)[:, None] + 0 * BETS",
        ),
        (
            "the denominator's noise is ignored",
            "searchsorted(level - evidence_of_xs)",
            "searchsorted(0 * evidence_of_xs)",
        ),
    ],
    "proof/bounds/served_risk.py": [
        ("open requests cost nothing", "sums[_CHARGES] += _charges(", "_ = _charges("),
        (
            "the settled prefix holds open requests",
            "self._sums[:, _OPEN_REQUESTS] > 0",
            "self._sums[:, _OPEN_REQUESTS] > 50",
        ),
        (
            "missing labels count as correct",
            "if is_excluded else _highest_errors(records)",
            "if True else None",
        ),
        (
            "an error counts without its weight",
            "amounts = weights * errors[rows]",
            "amounts = weights**2 * errors[rows]",
        ),
        (
            "a success counts without its weight",
            'records["weight"] * (denominators - numerators)',
            "(denominators - numerators)",
        ),
        (
            "an exclusion is not taken back",
            "self._revise(records, -changes, was_open=False)",
            "pass",
        ),
    ],
    "proof/bounds/period.py": [
        (
            "the lower end spends three times its level",
            "self.lowest_risk(alpha / 2)",
            "self.lowest_risk(alpha * 1.5)",
        ),
        (
            "unanswered requests are charged nothing",
            "terms.max(axis=0), by_side[sample.sides])",
            "terms.max(axis=0), 0)",
        ),
        (
            "bets too large for an event are free",
            "charges = bet_mixture.charges_from_first_bets(by_first_bet)",
            "charges = np.zeros(N_BETS)",
        ),
    ],
    "risks/rules.py": [
        ("ties fall on the wrong side", "in (operator.gt, operator.le)", "in (operator.gt,)")
    ],
    "risks/grids.py": [
        (
            "a score beyond its range has no safe end",
            "[-ENDLESS, low, *points, high, ENDLESS]",
            "[low, *points, high]",
        )
    ],
    "proof/control/served_thresholds.py": [
        (
            "served_threshold is ignored",
            "is_stated = ~np.isnan(stated)",
            "is_stated = stated > np.inf",
        ),
        (
            "a custom risk beyond its safe end has no loss",
            "is_beyond |= values > rising[-1]",
            "pass",
        ),
        (
            "thresholds that a crash hid are not covered",
            "min(self._indices[0, -1], index)",
            "self._indices[0, -1]",
        ),
        (
            "events with no known threshold count",
            "(entries >= 0).astype(np.float64)",
            "np.ones(len(entries))",
        ),
    ],
    "risks/custom.py": [
        (
            "a threshold beyond the grid has no loss",
            "np.ones(len(labels))",
            "np.zeros(len(labels))",
        ),
    ],
    "proof/sampling/sampler.py": [
        ("q may exceed 1", "return r_hat, np.fmin(q, 1)", "return r_hat, q"),
        ("r̂ is not clipped", "np.fmin(np.fmax(r_hat, 0), 1, dtype=np.float64)", "r_hat"),
        ("q has no floor", "np.fmax(q, self.plan.floors(events.loss_ranges))", "np.fmax(q, 0.01)"),
        (
            "q falls faster than the weight",
            "q * self._q_factor, weights,",
            "q * self._q_factor, weights**2,",
        ),
    ],
    "proof/sampling/randomization.py": [
        (
            "a small q is never sampled",
            "bits.astype(np.float64) * 2.0**-53",
            "np.maximum(bits * 2.0**-53, 0.001)",
        ),
    ],
    "proof/control/group.py": [
        (
            "the overall limit depends on the batch",
            "if self.settings.segments:\n            parts *= 2",
            "if segments:\n            parts *= 2",
        ),
        (
            "a segment's limit depends on the draws",
            "own_room = min(room, self._part",
            "own_room = max_requests - np.count_nonzero(q) if segment else min(room, self._part",
        ),
        ("stated thresholds are misaligned", "stated[events.rows]", "stated[: len(events.rows)]"),
        (
            "a weight may exceed its limit",
            "np.minimum(events.weights / largest, 1)",
            "events.weights / largest",
        ),
    ],
    "proof/control/controller.py": [
        (
            "an old generation's checkpoint releases the new one's events",
            "mark.generation == self.generation",
            "mark.generation <= self.generation",
        ),
        (
            "certify sizes a bet by its own events' weights",
            'self._settings.mode == "track" and not',
            "not",
        ),
        (
            "a pinned threshold is called certified",
            "is_certified and not self.current.is_suspended",
            "is_certified",
        ),
        (
            "a pin takes effect before its checkpoint",
            "self.restraint.apply(mark.of_restraint)",
            "self.restraint.apply(self.restraint.decide())",
        ),
    ],
    "proof/control/settlement.py": [
        (
            "a later label replaces the first without corrections",
            "self._settings.corrections | (",
            "True | (",
        ),
        (
            "of two labels in one batch, the first corrects the second",
            "if not self._settings.corrections:",
            "if True:",
        ),
    ],
    "proof/control/sample.py": [
        ("sample weights are ignored", "None if (shares == 1).all() else shares", "None"),
    ],
    "proof/control/deduplication.py": [
        (
            "a large batch is compared with one run",
            "for run in self.runs]",
            "for run in self.runs[-1:]]",
        ),
    ],
    "proof/control/restraint.py": [
        (
            "the safe end passes a limit",
            "min(max(indices[0], lowest), highest)",
            "max(indices[0], lowest)",
        ),
        ("a binding limit does not suspend the promise", "if index < indices[1]:", "if False:"),
    ],
    "../dataflow/model_logic.py": [
        (
            "a timer takes a checkpoint for durable",
            "if self._processor and not self._host.reads_kafka:\n            self._has_changed",
            "self._note_checkpoint_is_durable()\n        "
            "if self._processor and not self._host.reads_kafka:\n            self._has_changed",
        ),
    ],
    "proof/bounds/served_account.py": [
        (
            "missing labels are not charged",
            "self._revise(records, self._worst_charges(records))",
            'self._revise(records, 0 * records["q"])',
        ),
        ("the bet changes at a restart", 'self.b = state["b"]', "pass"),
        ("missing labels add debt at the safe end", "served.index == risk.safe_index", "False"),
        ("the allowance ignores open requests", "max(cap, self.debt.worst)", "cap"),
        (
            "an off-grid threshold gets the lower loss",
            "terms[1]).max(axis=0)",
            "terms[1]).min(axis=0)",
        ),
    ],
    "proof/control/track.py": [
        ("there is no cap", "self.is_capped = debt >=", "self.is_capped = 0 >="),
        ("the threshold moves before its checkpoint", "if not self._is_checkpointed:", "if True:"),
    ],
}
# The tests that should catch a file's mutants. They run first, and the others only if they pass.
LIKELIEST = {
    **dict.fromkeys(
        [
            "proof/bounds/charges.py",
            "proof/bounds/debt.py",
            "proof/bounds/served_account.py",
            "proof/control/track.py",
        ],
        TRACK,
    ),
    **dict.fromkeys(
        [
            "proof/bounds/bet_mixture.py",
            "proof/bounds/served_risk.py",
            "proof/control/served_thresholds.py",
            "risks/custom.py",
        ],
        SERVED,
    ),
    **dict.fromkeys(
        [
            "proof/sampling/sampler.py",
            "proof/sampling/randomization.py",
            "proof/control/group.py",
            "proof/control/controller.py",
            "../dataflow/model_logic.py",
        ],
        SAMPLING,
    ),
    **dict.fromkeys(
        [
            "proof/control/settlement.py",
            "proof/control/requests.py",
            "proof/control/generation.py",
            "proof/control/sample.py",
        ],
        SETTLEMENT,
    ),
    "proof/control/restraint.py": RESTRAINT,
    "heuristics/steering.py": ["tests/core/heuristics/test_steering.py"],
    "proof/bounds/period.py": ["tests/core/proof/test_period.py"],
    **dict.fromkeys(["risks/rules.py", "risks/grids.py"], ("tests/core/risks/test_scales.py",)),
}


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
    tests = list(dict.fromkeys([*LIKELIEST.get(file, CERTIFY), *ALL_TESTS]))
    caught = run_tests(tests, file, old, new) == 1
    print(f"{'caught  ' if caught else 'SURVIVED'}  {file}: {fault}", flush=True)
    return caught


def main():
    if run_tests(ALL_TESTS):
        return "The tests fail with no mutant, so they can show nothing."
    files = sys.argv[1:] or MUTANTS
    mutants = [(file, *each) for file in files for each in MUTANTS[file]]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = sum(pool.map(is_caught, mutants))
    print(f"{caught} of {len(mutants)} mutants were caught.")
    return caught < len(mutants)


if __name__ == "__main__":
    sys.exit(main())
