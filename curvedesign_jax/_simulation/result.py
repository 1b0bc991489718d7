"""The result of `simulate` and `sample_size`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.options.comparing import name_of_test
from .._analysis.options.margins import GivenMargin, Margin, margin_ends, margin_text
from .._curves.targets import is_curve_target
from .._formats.output.display import Tabular, finite_or_none
from .._planning.listing import design_dicts
from .._planning.outlook import left_out
from .._planning.rounding import ExactDesign
from .._problem.comparison import is_dose_target
from .._problem.study_writer import FORMAT, describe
from .records import ScenarioFigures

# The exponential of a much larger number overflows.
_MAX_EXPONENT = 700


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """What simulated trials of a design show on average. `simulate` and `sample_size` return it.

    With several contrasts, `difference`, `lower` and `upper` have a row for each. For a potency or
    a target dose, they and the widths are differences of log doses.

    Attributes:
        design: The doses and subjects of each trial.
        doses: The doses at which the band is given; for a potency or a target dose, the levels or
            the effects.
        difference: The true difference of the curves at `doses`.
        lower: The mean of the band's lower edge.
        upper: The mean of the band's upper edge.
        width: The mean of the band's greatest width.
        width_error: The Monte Carlo standard error of `width`.
        median_width: The median of the band's greatest width, which rare wild fits do not move.
        coverage: The share of bands that contain the true difference everywhere.
        coverage_error: The Monte Carlo standard error of `coverage`.
        power: The share of trials that show similarity, by the name of the test; empty without a
            margin. It leaves out the checks that can withhold the verdict of an analysis.
        power_error: The Monte Carlo standard error of each power.
        failed_fits: How many trials had no fit or no band. They count against coverage and power.
        failed_refits: How many bootstrap refits did not converge, and were left out.
        n: The number of new subjects in each trial. It is the answer of `sample_size`.
        trials: How many trials were simulated.
        margin: The margin of similarity, as one number or a lower and an upper limit; or None.
        alpha: The significance level. The band has the confidence 1 - alpha.
        replicates: The number of bootstrap samples in each trial.
        seed: The seed that reproduces the result.
        band: The kind of band: `"wald"` or `"likelihood"`.
        candidates: The names of the candidate shapes that each trial was analysed with, if any.
        truth: What the data were drawn from, in words: the study's own guess, its worst scenario,
            or all scenarios, whose figures were then averaged.
        scenarios: A dict for each scenario of the study, with its number as `scenario`, its
            `changes`, and its `width`, `coverage`, `power` and `trials`. One that could not be
            simulated has NaN for figures, and the reason as `fault`.

    Examples:
        >>> lines = [cd.Group(cd.models.linear(0, 1), sigma=0.1, name=name) for name in "ab"]
        >>> problem = cd.Problem(lines, space=(0, 1))
        >>> simulation = cd.simulate(
        ...     problem, cd.Design([0, 1]), n=40, margin=0.5, trials=30, replicates=39
        ... )
        >>> simulation.n, simulation.trials, simulation.failed_fits
        (40, 30, 0)
        >>> list(simulation.power)
        ['band', 'pointwise', 'bootstrap']
        >>> bool(np.all(simulation.lower < simulation.difference))
        True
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
    margin: GivenMargin | None
    alpha: float
    replicates: int
    seed: int
    band: str = "wald"
    candidates: tuple[str, ...] = ()
    truth: str = "the study's own guess"
    scenarios: tuple[ScenarioFigures, ...] = ()
    # The answer of `sample_size` as a sentence, which is printed first.
    _headline: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        figures = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in ("design", "_headline")
        }
        problem = self.design.problem
        designs = design_dicts(problem, self.design.designs, self.design.counts)
        return finite_or_none(
            {"format": FORMAT, **figures, "designs": designs, "study": describe(problem)}
        )

    def _lead(self) -> list[str]:
        lines = [self._headline] if self._headline else []
        lines.append(self._sentence_on_band())
        if self.candidates:
            shapes = ", ".join(self.candidates)
            lines.append(f"Each trial was analysed with the candidate shapes {shapes}.")
        if self.scenarios:
            sentences = [f"These figures are for {self.truth}.", *self._sentences_on_worst_cases()]
            lines.append(" ".join(sentences))
        lines += [
            f"Scenario {row['scenario']} could not be simulated: {row['fault']}"
            for row in self.scenarios
            if "fault" in row
        ]
        if self.margin is not None:
            lines.append(self._sentence_on_margin(self.margin))
        if self.power:
            lines.append(
                "Each power is that of the test alone. An analysis also checks its assumptions, "
                "which is not simulated. Those checks withhold a few per cent of correct verdicts, "
                "and at most 10%, so the power of the whole analysis is a few points lower."
            )
        if self.failed_fits or self.failed_refits:
            lines.append(
                f"{self.failed_fits} trials and {self.failed_refits} bootstrap refits failed."
            )
        return lines + left_out(self.design.problem)

    def _sentence_on_band(self) -> str:
        band = "likelihood band" if self.band == "likelihood" else "band"
        on_log_scale = ""
        if is_dose_target(self.design.problem.target):
            fold_width = np.exp(min(self.width, _MAX_EXPONENT))
            on_log_scale = f" in log dose, a fold-width of {fold_width:.3g},"
        return (
            f"With {self.n} subjects, the {1 - self.alpha:.0%} {band} is {self.width:.4g} "
            f"wide{on_log_scale} at its widest on average, and contains the true difference in "
            f"{self.coverage:.1%} of {self.trials} simulated trials."
        )

    def _sentence_on_margin(self, margin: GivenMargin) -> str:
        """How the true difference compares with the margin."""
        target = self.design.problem.target
        compares_doses = is_dose_target(target)
        difference = self.difference
        largest = np.abs(difference).max()
        if compares_doses:
            difference = np.exp(difference)
            largest = np.exp(largest)
            differ_by = "doses differ by a factor of"
        else:
            differ_by = "curves differ by" if is_curve_target(target) else "targets differ by"
        sentence = (
            f"The true {differ_by} at most {largest:.4g}, and the margin is {margin_text(margin)}."
        )
        if Margin(*margin_ends(margin, compares_doses)).holds(difference.min(), difference.max()):
            return sentence
        return f"{sentence} They are not similar, so power here is the rate of false claims."

    def _sentences_on_worst_cases(self) -> list[str]:
        """Which scenario has the widest band, and which the lowest power of the first test."""
        rows = [row for row in self.scenarios if "fault" not in row]
        if not rows:
            return []
        widest = max(rows, key=lambda row: row["width"])
        sentences = [
            f"The band is widest under scenario {widest['scenario']}, at {widest['width']:.4g}."
        ]
        if self.power:
            test = next(iter(self.power))
            weakest = min(rows, key=lambda row: row["power"][test])
            sentences.append(
                f"The power of the {test} test is lowest under scenario {weakest['scenario']}, at "
                f"{weakest['power'][test]:.0%}."
            )
        return sentences

    def _figure_rows(self) -> list[dict[str, object]]:
        target = str(self.design.problem.target)
        figures = [
            ("mean of the greatest width", self.width, self.width_error),
            ("median of the greatest width", self.median_width, None),
            ("coverage", self.coverage, self.coverage_error),
        ]
        figures += [
            (f"power of {name_of_test(test, target, self.band)}", power, self.power_error[test])
            for test, power in self.power.items()
        ]
        return [
            {"figure": name, "estimate": estimate, "Monte Carlo error": error}
            for name, estimate, error in figures
        ]

    def _scenario_rows(self) -> list[dict[str, object]]:
        return [
            {
                "scenario": row["scenario"],
                "changes": row["changes"],
                "width": row["width"],
                "coverage": row["coverage"],
                **{f"power, {test} test": power for test, power in row["power"].items()},
            }
            for row in self.scenarios
        ]

    def _tables(self) -> list[list[dict[str, object]]]:
        tables = [self._figure_rows(), self.design._tables()[0]]
        return [*tables, self._scenario_rows()] if self.scenarios else tables
