"""What a design buys, by simulating the trial and its analysis."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._formats.display import FORMAT, Tabular, finite_or_none
from .._planning.rounding import ExactDesign, round_design, with_subjects
from .._planning.solution import design_dicts
from .._planning.solve import solve
from .._problem import limits as size_limits
from .._problem.model import values_of
from .._problem.problem import Problem, region_of
from .._problem.values import choice, whole
from .._runtime.errors import CurveDesignError, at_most
from .analysis import TEST_NAMES, TESTS, Settings
from .bootstrap import critical_values, dose_grid, p_values
from .curve import Curve, check_limits
from .regression import Regression, pick

_TRIALS_A_BLOCK = 256


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """Averages over simulated trials. Each `_error` is a Monte Carlo standard error.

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
    """

    design: ExactDesign
    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, " grid"]
    lower: Float[np.ndarray, " grid"]
    upper: Float[np.ndarray, " grid"]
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
    margin: float | None
    alpha: float
    replicates: int
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        from .._problem.study_writer import describe

        figures = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        problem = self.design.problem
        designs = design_dicts(problem, self.design.designs, self.design.counts)
        return finite_or_none(
            {"format": FORMAT} | figures | {"designs": designs, "study": describe(problem)}
        )

    def _lead(self) -> list[str]:
        lines = [
            f"With {self.n} subjects, the {1 - self.alpha:.0%} band is {self.width:.4g} wide at "
            "its widest on average, "
            f"and holds the true difference in {self.coverage:.1%} of {self.trials} simulated "
            "trials."
        ]
        if self.margin is not None:
            distance = np.abs(self.difference).max()
            note = (
                ""
                if distance < self.margin
                else " They are not similar, so power here is the rate of false claims."
            )
            lines.append(
                f"The true curves differ by at most {distance:.4g}, and the margin is "
                f"{self.margin:g}.{note}"
            )
        if self.failed_fits or self.failed_refits:
            lines.append(
                f"{self.failed_fits} trials and {self.failed_refits} bootstrap refits failed."
            )
        return lines

    def _tables(self) -> list[list[dict[str, Any]]]:
        figures = [
            ("mean of the greatest width", self.width, self.width_error),
            ("median of the greatest width", self.median_width, None),
            ("coverage", self.coverage, self.coverage_error),
            *(
                (f"power of {TEST_NAMES[name]}", value, self.power_error[name])
                for name, value in self.power.items()
            ),
        ]
        return [
            [
                dict(zip(("figure", "estimate", "Monte Carlo error"), row, strict=True))
                for row in figures
            ],
            *self.design._tables(),
        ]


def check_normal(problem: Problem) -> None:
    """Refuse responses that the analysis does not cover."""
    for group in problem.groups:
        if group.family != "normal" or group.variance is not None:
            key = f"family {group.family!r}" if group.variance is None else "a variance function"
            raise CurveDesignError(
                f"Group {group.name!r} has {key}, which is for design only. Analysis and "
                "simulation "
                "need normal responses with a constant variance."
            )


def _truth(exact: ExactDesign, limits: Any) -> tuple[Regression, np.ndarray]:
    problem, curves = exact.problem, []
    limits = check_limits(limits, [(str(group.name), group.model) for group in problem.groups])
    for group, design, counts in zip(problem.groups, exact.designs, exact.counts, strict=True):
        points = np.asarray(design.points)
        if group.observed is not None:
            points, counts = (
                np.append(points, group.observed.points),
                np.append(counts, np.round(group.observed.counts)),
            )
        doses, index = np.unique(points[counts > 0], return_inverse=True)
        curves.append(
            Curve(
                str(group.name),
                group.model,
                doses,
                np.bincount(index, counts[counts > 0]),
                limits,
                len(problem.shared),
            )
        )
    regression = Regression(curves, problem.shared)
    theta = np.empty((regression.lower.size, 1))
    for curve, places in zip(curves, regression.places, strict=True):
        for key, place in zip(curve.names, places, strict=True):
            theta[place] = value = values_of(curve.model)[key]
            if not regression.lower[place] <= value <= regression.upper[place]:
                raise CurveDesignError(
                    f"{curve.name}.{key} = {value:g} is outside the limits of its fit, "
                    f"{regression.lower[place]:g} "
                    f"to {regression.upper[place]:g}. Give limits that hold it."
                )
    return regression, theta


def _share(hits: np.ndarray) -> tuple[float, float]:
    return float(hits.mean()), float(np.sqrt(hits.mean() * (1 - hits.mean()) / hits.size))


def simulate(
    problem: Problem,
    designs: Any = None,
    n: int | None = None,
    *,
    allocation: Any = None,
    margin: float | None = None,
    alpha: float = 0.05,
    tests: Sequence[str] = TESTS,
    trials: int = 1000,
    replicates: int = 199,
    limits: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate trials under the problem's own guesses, and analyse each as `analyze` would.

    Args:
        problem: The true curves. Observations already taken are simulated too.
        designs: The designs, which are rounded to whole subjects; the optimal ones by default.
        n: The new subjects in all; the problem's by default.
        allocation: As for `criterion`.
        margin: The margin of similarity at which to find the tests' power.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        tests: Which of `"band"`, `"pointwise"` and `"bootstrap"` to run.
        trials: How many trials.
        replicates: The size of the bootstrap in each.
        limits: Limits for the fits, as for `fit`.
        seed: The same seed gives the same result.
    """
    problem, settings = with_subjects(problem, n), Settings.checked(margin, alpha, replicates, seed)
    check_normal(problem)
    trials = whole("trials", trials, 2, size_limits.REPLICATES)
    at_most("trials times replicates", trials * settings.replicates, 1000 * size_limits.REPLICATES)
    names = [
        choice("test", name, TESTS) for name in ([tests] if isinstance(tests, str) else tests)
    ] * (margin is not None)
    exact = round_design(
        problem, solve(problem) if designs is None else designs, allocation=allocation
    )
    regression, theta = _truth(exact, limits)
    grid = (
        dose_grid(region_of(problem))
        if problem.measure is None
        else np.unique(problem.measure.points)
    )
    truth, means = regression.difference(theta, grid), regression.means(theta)
    variances = np.array([[float(group.sigma) ** 2] for group in problem.groups])
    streams, edges, failed_refits = (
        [settings.random(k) for k in range(3)],
        np.zeros((2, grid.size)),
        0,
    )
    records: dict[str, list[np.ndarray]] = {key: [] for key in ("width", "covered", *TESTS)}
    for start in range(0, trials, _TRIALS_A_BLOCK):
        data = regression.draw(
            means, np.repeat(variances, min(_TRIALS_A_BLOCK, trials - start), 1), streams[2]
        )
        fits = regression.refit(data, theta)
        data, fits = pick((data, fits), fits.converged)
        if not fits.converged.size:
            continue
        difference, error = regression.difference(fits.theta, grid, fits.variances)
        critical, failed = critical_values(
            regression, fits, grid, alpha, settings.replicates, streams[0]
        )
        good = np.isfinite(critical + error.sum(0))
        failed_refits += int(failed.sum())
        if "bootstrap" in names:
            p, failed = p_values(
                regression,
                data,
                fits,
                grid,
                settings.margin or 0.0,
                settings.replicates,
                streams[1],
                zooms=1,
            )
            records["bootstrap"].append(p[good] <= alpha)
            failed_refits += int(failed.sum())
        difference, error, half = (
            difference[:, good],
            error[:, good],
            critical[good] * error[:, good],
        )
        edges += (difference - half).sum(1), (difference + half).sum(1)
        records["width"].append(2 * half.max(0))
        records["covered"].append((np.abs(difference - truth) <= half + 1e-9 * half.max(0)).all(0))
        for name, reach in (("band", half), ("pointwise", settings.quantile * error)):
            records[name].append((np.abs(difference) + reach).max(0) < (margin or 0.0))
    widths = np.concatenate([[], *records["width"]])
    if widths.size < 2:
        raise CurveDesignError(
            "Nearly every simulated trial failed to fit. Use more subjects, or give limits for "
            "the parameters."
        )
    shares = {
        key: _share(np.concatenate([*records[key], np.zeros(trials - widths.size)]))
        for key in ("covered", *names)
    }
    return Simulation(
        exact,
        grid,
        truth[:, 0],
        edges[0] / widths.size,
        edges[1] / widths.size,
        float(widths.mean()),
        float(widths.std(ddof=1) / np.sqrt(widths.size)),
        float(np.median(widths)),
        shares["covered"][0],
        shares["covered"][1],
        {name: shares[name][0] for name in names},
        {name: shares[name][1] for name in names},
        trials - widths.size,
        failed_refits,
        problem.n or 0,
        trials,
        settings.margin,
        settings.alpha,
        settings.replicates,
        settings.seed,
    )
