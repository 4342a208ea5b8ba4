"""How many seeded runs of a simulation may fail, and when further runs are of no use."""

from scipy.stats import binom

LEVEL = 1e-4
_PROOF_LEVEL = 0.01


def most_failures(runs, alpha):
    """A valid method exceeds this in fewer than 1 in 10,000 sets of runs."""
    return int(binom.ppf(1 - LEVEL, runs, alpha))


def is_decided(failures, done, runs, alpha, most):
    """Whether `done` of the runs show on which side of `most` the failures of all will be.

    That is certain once they exceed it, or can no longer. It is also accepted once the runs prove
    that the chance of failure is below α, by an anytime-valid likelihood ratio against α/4. A
    method that all the runs could catch fails well above α, so it hardly ever gets that proof.
    """
    ratio = 0.25**failures * ((1 - alpha / 4) / (1 - alpha)) ** (done - failures)
    return failures > most or failures + runs - done <= most or ratio >= 1 / _PROOF_LEVEL


def run_until_decided(run, runs, alpha, fails=bool):
    """The results of `run(seed)` for the first seeds. `fails(result)` marks a broken guarantee."""
    results, failures, most = [], 0, most_failures(runs, alpha)
    while not is_decided(failures, len(results), runs, alpha, most):
        results.append(run(len(results)))
        failures += bool(fails(results[-1]))
    print(f"{failures} of {len(results)} runs failed")
    return results
