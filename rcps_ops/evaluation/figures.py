"""Draw the outcomes of simulated trials, by policy."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rcps_ops.errors import import_extra
from rcps_ops.evaluation.simulation import CONFIDENCE, Outcomes, Population, mean_and_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Results = Mapping[str, Outcomes]

# Colours from Okabe and Ito's palette, and a dash each for policies whose curves overlap.
_STYLES = {
    "all": ("#000000", "-"),
    "uniform": ("#E69F00", "--"),
    "pretrain": ("#009E73", "-."),
    "learned": ("#CC79A7", (0, (3, 1))),
    "auto": ("#0072B2", "-"),
}
_NORMAL_95 = 1.96


def new_figure(width: float, height: float) -> "Figure":
    figure: Figure = import_extra("matplotlib.figure", "plots").Figure(
        figsize=(width, height), layout="constrained"
    )
    return figure


def save(figure: "Figure", path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    full_colour = io.BytesIO()
    figure.savefig(full_colour, format="png", dpi=100)
    pillow = import_extra("PIL.Image", "plots")  # matplotlib depends on it
    image = pillow.open(full_colour).convert("RGB")
    image.quantize(128, pillow.Quantize.FASTOCTREE).save(path, optimize=True)


def draw_violations(axes: "Axes", results: Results) -> None:
    for policy, outcomes in results.items():
        unsafe = outcomes.ever_unsafe
        bar = axes.bar(policy, unsafe.mean(), color=_STYLES[policy][0])
        axes.bar_label(bar, [f"{unsafe.sum()}/{len(unsafe)}"])
    _reference(axes, 1 - CONFIDENCE, f"allowed: {1 - CONFIDENCE:.2f}")
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.set(title="Trials that were ever unsafe", ylabel="share of trials")


def draw_final_thresholds(axes: "Axes", results: Results, population: Population) -> None:
    for policy, outcomes in results.items():
        mean, error = mean_and_error(outcomes.thresholds[:, -1])
        axes.errorbar(policy, mean, _NORMAL_95 * error, fmt="o", color=_STYLES[policy][0])
        axes.set_title(f"Threshold after {outcomes.stops[-1]:,} labels")
    _best_threshold(axes, population)
    axes.margins(x=0.12)


def draw_thresholds(axes: "Axes", results: Results, population: Population) -> None:
    _draw_curves(axes, results, "thresholds")
    _best_threshold(axes, population)
    axes.set_title("Threshold as labels are spent")
    axes.legend(frameon=False)


def draw_slacks(axes: "Axes", results: Results) -> None:
    _draw_curves(axes, results, "slacks")
    axes.set(ylabel="mean slack", ylim=(0, None))


def draw_paper_figures(results: Results, population: Population, directory: Path) -> list[Path]:
    """The paper's three. Bars and bands are 95% intervals for the mean."""
    figures = {name: new_figure(4.4, 3.4) for name in ("violations", "final", "progress")}
    draw_violations(figures["violations"].subplots(), results)
    draw_final_thresholds(figures["final"].subplots(), results, population)
    draw_thresholds(figures["progress"].subplots(), results, population)
    paths = [directory / f"simulation-{name}.png" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        save(figure, path)
    return paths


def _draw_curves(axes: "Axes", results: Results, table: str) -> None:
    for policy, outcomes in results.items():
        mean, error = mean_and_error(getattr(outcomes, table))
        colour, dash = _STYLES[policy]
        low, high = mean + _NORMAL_95 * np.outer([-1, 1], error)
        axes.fill_between(outcomes.stops, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(outcomes.stops, mean, color=colour, linestyle=dash, label=policy)
    axes.set(xlabel="labels", xlim=(0, None))


def _best_threshold(axes: "Axes", population: Population) -> None:
    best = float(population.risk.thresholds[population.best])
    _reference(axes, best, f"best safe threshold: {best:.4g}")
    axes.set_ylabel("mean threshold (lower is better)")


def _reference(axes: "Axes", level: float, text: str) -> None:
    axes.axhline(level, color="dimgrey", linestyle=":")
    axes.annotate(
        text,
        (0, level),
        (4, 3),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
        color="dimgrey",
    )
