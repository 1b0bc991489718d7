"""The result of `simulate`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.options.comparing import name_of_test
from .._analysis.options.margins import Margin, margin_ends, margin_text
from .._curves.targets import is_curve_target
from .._formats.output.display import Tabular, finite_or_none
from .._planning.listing import design_dicts
from .._planning.outlook import left_out
from .._planning.rounding import ExactDesign
from .._problem.comparison import is_dose_target
from .._problem.study_writer import FORMAT, describe

GUESS = "the study's own guess"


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
        power: By test, the share of trials that show similarity; empty without a margin. It is
            that of the test alone, without the checks that can withhold an analysis's verdict.
        failed_fits: Trials without a fit or a band. They count against coverage and power.
        failed_refits: Bootstrap refits that were left out.
        band: `"wald"` or `"likelihood"`.
        candidates: The shapes over which each trial was analysed, if any.
        truth: What the figures above are of: the study's own guess, a scenario, or their mean.
        scenarios: For each scenario, its `changes`, `width`, `coverage` and `power`; or a `fault`.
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
    candidates: tuple[str, ...] = ()
    truth: str = GUESS
    scenarios: tuple[dict[str, Any], ...] = ()
    # What `sample_size` was asked for, in words.
    _goal: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        figures = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        del figures["_goal"]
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
        if self._goal:
            lines.insert(0, self._goal)
        if self.candidates:
            lines.append(f"Each was analysed over the shapes {', '.join(self.candidates)}.")
        if self.scenarios:
            lines.append(f"These figures are for {self.truth}.{self._worst()}")
        lines += [
            f"Scenario {x['scenario']} has none: {x['fault']}"
            for x in self.scenarios
            if "fault" in x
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
                if is_curve_target(target)
                else "targets differ by"
            )
            lines.append(
                f"The true {what} at most {distance:.4g}, and the margin is "
                f"{margin_text(self.margin)}.{note}"
            )
        if self.power:
            lines.append(
                "Each power is that of the test alone. An analysis also runs checks, which are not "
                "simulated. They withhold a few in a hundred right verdicts, and at most a tenth, "
                "so the power of the verdict is a few points lower."
            )
        if self.failed_fits or self.failed_refits:
            lines.append(
                f"{self.failed_fits} trials and {self.failed_refits} bootstrap refits failed."
            )
        return lines + left_out(self.design.problem)

    def _worst(self) -> str:
        done = [each for each in self.scenarios if "fault" not in each]
        if not done:
            return ""
        widest = max(done, key=lambda each: each["width"])
        text = f" The band is widest under scenario {widest['scenario']}, at {widest['width']:.4g}."
        for name in list(self.power)[:1]:
            weakest = min(done, key=lambda each, name=name: each["power"][name])  # type: ignore[misc]
            text += (
                f" The power of the {name} test is least under scenario {weakest['scenario']}, at "
                f"{weakest['power'][name]:.0%}."
            )
        return text

    def _scenario_rows(self) -> list[dict[str, Any]]:
        return [
            {key: each[key] for key in ("scenario", "changes", "width", "coverage")}
            | {f"power, {name} test": value for name, value in each["power"].items()}
            for each in self.scenarios
        ]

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
            *([self._scenario_rows()] if self.scenarios else []),
        ]
