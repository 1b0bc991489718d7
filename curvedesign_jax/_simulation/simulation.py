"""What a design buys, by simulating the trial and its analysis."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.margin_test import MarginTest
from .._analysis.settings import TESTS, Margin, Settings, margin_ends, margin_text, name_of_test
from .._formats.display import Tabular, finite_or_none
from .._planning.exchange import as_run
from .._planning.listing import design_dicts
from .._planning.outlook import left_out
from .._planning.rounding import ExactDesign, round_design, with_subjects
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.comparison import is_dose_target
from .._problem.problem import Problem
from .._problem.study_writer import FORMAT, describe
from .._runtime import sizes
from .._runtime.blocks import pick
from .._runtime.errors import CurveDesignError, at_most
from .._runtime.values import whole
from .._theory.task import Atoms
from .trials import Trials, true_doses

_TRIALS_A_BLOCK = 256


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """Averages over simulated trials. Each `_error` is a Monte Carlo standard error.

    With several contrasts, `difference`, `lower` and `upper` have a row for each. For a dose target
    they and the widths are of log doses, and `doses` are the levels or effects.

    Attributes:
        design: The doses and subjects of each trial.
        doses: Where the band is given.
        difference: The true difference of the curves.
        lower: The mean of the band's lower edge.
        upper: The mean of its upper edge.
        width: The mean of the band's greatest width.
        median_width: The median of the same, which rare wild fits do not move.
        coverage: The share of bands that hold the true difference everywhere.
        power: By test, the share of trials that show similarity; empty without a margin.
        failed_fits: Trials without a fit or a band. They count against coverage and power.
        failed_refits: Bootstrap refits that were left out.
        band: `"wald"` or `"likelihood"`.
    """

    design: ExactDesign
    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, "*contrasts grid"]
    lower: Float[np.ndarray, "*contrasts grid"]
    upper: Float[np.ndarray, "*contrasts grid"]
    width: float
    width_error: float
    median_width: float
    coverage: float
    coverage_error: float
    power: dict[str, float]
    power_error: dict[str, float]
    failed_fits: int
    failed_refits: int
    n: int
    trials: int
    margin: Any
    alpha: float
    replicates: int
    seed: int
    band: str = "wald"

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        figures = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        problem = self.design.problem
        designs = design_dicts(problem, self.design.designs, self.design.counts)
        return finite_or_none(
            {"format": FORMAT} | figures | {"designs": designs, "study": describe(problem)}
        )

    def _lead(self) -> list[str]:
        target = self.design.problem.target
        ratios = is_dose_target(target)
        band = "likelihood band" if self.band == "likelihood" else "band"
        fold = (
            f" in log dose, a fold-width of {np.exp(min(self.width, 700)):.3g}," if ratios else ""
        )
        lines = [
            f"With {self.n} subjects, the {1 - self.alpha:.0%} {band} is {self.width:.4g} "
            f"wide{fold} at its widest on average, and holds the true difference in "
            f"{self.coverage:.1%} of {self.trials} simulated trials."
        ]
        if self.margin is not None:
            true = np.exp(self.difference) if ratios else self.difference
            size = np.abs(self.difference).max()
            distance = np.exp(size) if ratios else size
            note = ""
            if not Margin(*margin_ends(self.margin, ratios)).holds(true.min(), true.max()):
                note = " They are not similar, so power here is the rate of false claims."
            what = (
                "doses differ by a factor of"
                if ratios
                else "curves differ by"
                if target == "curve"
                else "targets differ by"
            )
            lines.append(
                f"The true {what} at most {distance:.4g}, and the margin is "
                f"{margin_text(self.margin)}.{note}"
            )
        if self.failed_fits or self.failed_refits:
            lines.append(
                f"{self.failed_fits} trials and {self.failed_refits} bootstrap refits failed."
            )
        return lines + left_out(self.design.problem)

    def _tables(self) -> list[list[dict[str, Any]]]:
        figures = [
            ("mean of the greatest width", self.width, self.width_error),
            ("median of the greatest width", self.median_width, None),
            ("coverage", self.coverage, self.coverage_error),
            *(
                (
                    f"power of {name_of_test(name, str(self.design.problem.target), self.band)}",
                    value,
                    self.power_error[name],
                )
                for name, value in self.power.items()
            ),
        ]
        return [
            [
                dict(zip(("figure", "estimate", "Monte Carlo error"), row, strict=True))
                for row in figures
            ],
            self.design._tables()[0],
        ]


def _share(hits: np.ndarray) -> tuple[float, float]:
    return float(hits.mean()), float(np.sqrt(hits.mean() * (1 - hits.mean()) / hits.size))


def _block(trials: Trials, count: int, names: Sequence[str], streams: list[Any]) -> dict[str, Any]:
    """What some trials show, for those of them that have a fit and a band."""
    settings = trials.settings
    data = trials.draw(count, streams[2])
    fits = trials.fit(data)
    if not fits.converged.any():
        return {}
    data = data.pick(fits.converged)
    fits = pick(fits, fits.converged)
    with np.errstate(invalid="ignore", over="ignore"):
        bands = trials.banding(data, fits, streams[0])
        shown = {"pointwise": settings.reach.holds(*bands.bounds).all((0, 1))}
    ends = bands.ends
    failed = bands.failed
    good = np.isfinite(ends).all((0, 1, 2))
    trusted = bands.trusted.all((0, 1))
    shown["band"] = (trusted | (settings.band == "likelihood")) & settings.reach.holds(*ends).all(
        (0, 1)
    )
    if "bootstrap" in names:
        test = MarginTest(trials.regression, trials.comparison, data, fits, settings)
        p, lost = test.p_values(settings.reach, streams[1])
        shown["bootstrap"] = trusted & (p.max(0) <= settings.alpha)
        failed += int(lost.sum())
    lower, upper = ends = ends[..., good]
    width = (upper - lower).max((0, 1))
    covered = (np.maximum(lower - trials.truth, trials.truth - upper) <= 1e-9 * width).all((0, 1))
    figures = {"width": width, "covered": covered, "edges": ends.sum(-1), "failed": failed}
    return figures | {name: hits[good] for name, hits in shown.items()}


def simulate(
    problem: Problem,
    designs: Any = None,
    n: int | None = None,
    *,
    allocation: Any = None,
    margin: Any = None,
    alpha: float = 0.05,
    tests: Sequence[str] = TESTS,
    trials: int = 1000,
    replicates: int = 199,
    limits: Mapping[str, Any] | None = None,
    seed: int = 0,
    band: str = "wald",
) -> Simulation:
    """Simulate trials under the problem's own guesses, and analyse each as `analyze` would.

    Args:
        problem: The true curves. Observations already taken are simulated too.
        designs: The designs, which are rounded to whole subjects; the optimal ones by default.
        n: The new subjects in all; the problem's by default.
        allocation: As for `criterion`.
        margin: The margin of similarity at which to find the tests' power, or its two limits.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        tests: Which of `"band"`, `"pointwise"` and `"bootstrap"` to run. The last is for curves.
        trials: How many trials.
        replicates: The size of the bootstrap in each.
        limits: Limits for the fits, as for `fit`.
        seed: The same seed gives the same result.
        band: `"wald"`, the paper's, or `"likelihood"`.
    """
    problem = with_subjects(problem, n)
    settings = Settings.checked(margin, alpha, replicates, seed, band, problem.target)
    trials = whole("trials", trials, 2, sizes.REPLICATES)
    at_most("trials times replicates", trials * settings.replicates, 1000 * sizes.REPLICATES)
    if tests is TESTS and settings.target != "curve":
        tests = TESTS[:2]
    names = [settings.checked_test(name) for name in ([tests] if isinstance(tests, str) else tests)]
    if margin is None:
        names = []
    designs = solve(problem) if designs is None else designs
    if isinstance(designs, Solution):
        exact = as_run(problem, designs, allocation)
    else:
        exact = round_design(problem, designs, allocation=allocation)
    counted = [
        Atoms(d.points, counts) for d, counts in zip(exact.designs, exact.counts, strict=True)
    ]
    doses = true_doses(problem, problem.groups, np.concatenate([each.points for each in counted]))
    drawn = Trials(problem, problem.groups, counted, doses, settings, limits)
    streams = [settings.random(k) for k in range(3)]
    counts = np.diff([*range(0, trials, _TRIALS_A_BLOCK), trials])
    blocks = [found for size in counts if (found := _block(drawn, size, names, streams))]
    widths = np.concatenate([[], *(block["width"] for block in blocks)])
    if widths.size < 2:
        raise CurveDesignError(
            "Nearly every simulated trial failed to fit. Use more subjects, or give limits for "
            "the parameters."
        )
    shares = {
        key: _share(
            np.concatenate([*(block[key] for block in blocks), np.zeros(trials - widths.size)])
        )
        for key in ("covered", *names)
    }
    rows = slice(None) if len(drawn.truth) > 1 else 0
    lower, upper = np.sum([block["edges"] for block in blocks], 0)[:, rows] / widths.size
    return Simulation(
        exact,
        drawn.comparison.z,
        drawn.truth[rows, :, 0],
        lower,
        upper,
        float(widths.mean()),
        float(widths.std(ddof=1) / np.sqrt(widths.size)),
        float(np.median(widths)),
        shares["covered"][0],
        shares["covered"][1],
        {name: shares[name][0] for name in names},
        {name: shares[name][1] for name in names},
        trials - widths.size,
        sum(block["failed"] for block in blocks),
        problem.n or 0,
        trials,
        settings.margin,
        settings.alpha,
        settings.replicates,
        settings.seed,
        settings.band,
    )
