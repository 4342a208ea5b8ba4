"""Draw the plot of docs/concepts.md from a run of each mode: python scripts/draw_concepts.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from rcps_ops import Calibrator, make_risk

TARGET = 0.02
BUDGET = 0.05
BATCH = 500
BATCHES = 400
SHIFT_AT = BATCHES // 2
FIGURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "two-modes.svg"
MODES = {
    "certify, from the safe end": {"mode": "certify"},
    "track, from a threshold of 0.1": {"mode": "track", "initial_threshold": 0.1},
}


def chance_of_toxic(scores: np.ndarray, batch: int) -> np.ndarray:
    """The scores are calibrated until the shift, and too low after it."""
    return scores if batch < SHIFT_AT else scores**0.65


def run(**options: object) -> np.ndarray:
    """The threshold served for each batch and its true risk, shaped (2, BATCHES)."""
    rng = np.random.default_rng(0)
    population = rng.beta(0.4, 2.5, 50_000)
    calibrator = Calibrator(make_risk("false_negative", TARGET), budget=BUDGET, **options)
    history = []
    for batch in range(BATCHES):
        passes = population < calibrator.threshold
        history.append((calibrator.threshold, np.mean(passes * chance_of_toxic(population, batch))))
        scores = rng.choice(population, BATCH)
        is_toxic = rng.random(BATCH) < chance_of_toxic(scores, batch)
        requests = calibrator.observe(scores)
        calibrator.settle(requests.ids, is_toxic[requests.rows])
    return np.transpose(history)


def main() -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.family": "sans-serif"})
    figure, axes = plt.subplots(2, 2, figsize=(9, 4.8), sharex=True, sharey="row")
    thousands = np.arange(BATCHES) * BATCH / 1000
    for (title, options), (upper, lower) in zip(MODES.items(), axes.T, strict=True):
        thresholds, risks = run(**options)
        upper.step(thousands, thresholds, where="post")
        upper.set_title(title)
        lower.step(thousands, 100 * risks, where="post")
        lower.axhline(100 * TARGET, color="tab:red", linestyle="--", label="target")
        lower.set_xlabel("replies, in thousands")
        for plot in (upper, lower):
            plot.axvline(thousands[SHIFT_AT], color="grey", linestyle=":", label="traffic shifts")
            plot.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel("threshold")
    axes[1, 0].set_ylabel("true risk, %")
    axes[1, 0].legend(frameon=False, loc="upper left")
    figure.tight_layout()
    figure.savefig(FIGURE, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
