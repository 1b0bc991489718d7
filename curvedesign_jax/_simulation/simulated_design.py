"""`simulated_design`: whole-subject designs with the narrowest band at the study's own n."""

import contextlib
import dataclasses
import sys
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._formats.output.display import Tabular, finite_or_none
from .._formats.output.progress import progress_bar
from .._planning.baselines import usual_designs
from .._planning.listing import design_dicts
from .._planning.rounding import ExactDesign, round_design, with_subjects
from .._planning.solve import solve
from .._problem.comparison import is_dose_target
from .._problem.design import Design
from .._problem.problem import Problem, under
from .._problem.study_writer import FORMAT, describe
from .._runtime.errors import CurveDesignError
from .common_numbers import WidthEstimator
from .design_search import improve, proposals
from .simulation import simulate
from .trials import simulation_options

# Trials and replicates for the figures that are reported: from tables, and from constrained fits.
_REPORTED = {True: (1000, 99), False: (240, 39)}
# A design replaces a simpler one only if its band is narrower by this share, which is above noise.
_WORTH = 0.01
_FINALISTS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedDesign(Tabular):
    """A design chosen by simulation. It has no certificate.

    Attributes:
        design: Its doses and subjects.
        figures: For `"simulated"`, `"large-sample optimum"` and `"usual"` doses: the mean of the
            band's greatest `width`, its `coverage`, and their Monte Carlo errors. They come from
            trials that played no part in the choice.
        usual: What the usual doses are: evenly spaced, a dilution series, or the list.
        band: The band that was narrowed.
        trials: How many trials each figure is from.
        seed: What reproduces it.
        candidates: The shapes that the band allows for, if any.
    """

    design: ExactDesign
    figures: dict[str, dict[str, float]]
    usual: str
    band: str
    trials: int
    seed: int
    candidates: tuple[str, ...] = ()

    @property
    def designs(self) -> tuple[Design, ...]:
        """Each group's doses, with its counts as weights."""
        return self.design.designs

    @property
    def counts(self) -> tuple[Int[np.ndarray, " support"], ...]:
        """The subjects at those doses."""
        return self.design.counts

    @property
    def allocation(self) -> Float[np.ndarray, " groups"]:
        """The groups' shares of the subjects."""
        return self.design.allocation

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        problem = self.design.problem
        options = {
            key: getattr(self, key)
            for key in ("band", "trials", "seed", "usual", "figures", "candidates")
        }
        return finite_or_none(
            {"format": FORMAT, "n": problem.n, **self.figures["simulated"], **options}
            | {
                "allocation": self.allocation,
                "designs": design_dicts(problem, self.designs, self.counts),
            }
            | {"study": describe(problem)}
        )

    def _lead(self) -> list[str]:
        own, optimum, usual = (each["width"] for each in self.figures.values())
        logs = " in log dose" if is_dose_target(self.design.problem.target) else ""
        over = f" over {len(self.candidates)} shapes" if self.candidates else ""
        return [
            f"With this design for {self.design.problem.n} subjects, the {self.band} band{over} is "
            f"{own:.3g} wide{logs} at its widest on average, against {optimum:.3g} with the "
            f"large-sample optimum and {usual:.3g} with {self.usual}.",
            "It was chosen by simulation, and has no certificate. The figures are from "
            f"{self.trials} fresh trials each.",
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        names = {"usual": self.usual}
        figures = [
            {
                "design": names.get(name, name),
                "mean width": each["width"],
                "its error": each["width_error"],
            }
            | {"coverage": each["coverage"], "error of coverage": each["coverage_error"]}
            for name, each in self.figures.items()
        ]
        return [self.design._tables()[0], figures]


def _figures(estimator: WidthEstimator, exact: ExactDesign | None, seed: int) -> dict[str, float]:
    """The width and coverage of a design, as `simulate` finds them, averaged over the scenarios."""
    trials, replicates = _REPORTED[estimator.quick]
    keywords: Any = {
        "band": estimator.options.band,
        "trials": max(trials // len(estimator.truths), 2),
        "replicates": replicates,
        "candidates": estimator.fit_options.candidates or None,
    }
    try:
        found = [
            simulate(
                under(estimator.problem, groups),
                exact,
                seed=seed + k,
                **keywords,
            )
            for k, groups in enumerate(estimator.truths * (exact is not None))
        ]
    except CurveDesignError:
        found = []
    figures = dict.fromkeys(("width", "width_error", "coverage", "coverage_error"), np.nan)
    for key in ("width", "coverage") if found else ():
        figures[key] = float(estimator.shares @ [getattr(each, key) for each in found])
        figures[f"{key}_error"] = float(
            np.linalg.norm(estimator.shares * [getattr(each, f"{key}_error") for each in found])
        )
    return figures


def simulated_design(
    problem: Problem,
    n: int | None = None,
    *,
    band: str = "likelihood",
    seed: int = 0,
    progress: bool | None = None,
    candidates: Any = None,
) -> SimulatedDesign:
    """Find whole-subject designs with the least expected width of the band at this n.

    It starts from the certified optima for the parameters that the data will leave plausible, and
    improves the best by simulation with common random numbers. It keeps to the problem's lists and
    limits, and averages over its scenarios. The search is local, and proves nothing.

    Args:
        problem: What to design for.
        n: The new subjects in all; the problem's by default.
        band: `"likelihood"` or `"wald"`: the band that the analysis will use.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, on a terminal and in a notebook.
        candidates: The shapes over which the trial will be analysed. The design then has the least
            mean width over the scenarios, also in a maximin study.
    """
    problem = with_subjects(problem, n)
    keywords = {"band": band, "seed": seed, "candidates": candidates, "replicates": 99}
    fit_options, options = simulation_options(problem, keywords)
    if progress is None and "ipykernel" in sys.modules:
        progress = True
    with progress_bar("Solving", 1.0, progress) as update:
        solution = solve(problem)
        optimum = round_design(problem, solution)
        designs, allocation, name = usual_designs(problem, solution)
        usual = None
        with contextlib.suppress(CurveDesignError):
            usual = round_design(problem, designs, allocation=allocation)
        estimator = WidthEstimator(problem, solution, options, fit_options, [optimum, usual])
        update(description="Proposing designs", completed=0.1)
        ranked = improve(
            estimator,
            [optimum, usual, *proposals(estimator, solution, optimum)],
            lambda done: update(description="Improving the best", completed=0.15 + 0.6 * done),
        )
        update(description="Choosing", completed=0.75)
        # On new draws, since the search has fitted its own. A simpler design wins a close race.
        finalists = [optimum, usual, *ranked[:_FINALISTS]]
        referee = estimator.with_new_draws()
        widths = [referee.width(each) * (1 + _WORTH * (k > 0)) for k, each in enumerate(finalists)]
        if not np.isfinite(widths).any():
            raise CurveDesignError(
                f"With n = {problem.n}, no design that was tried can be analysed. Raise n."
            )
        chosen = finalists[int(np.argmin(widths))]
        figures: dict[str, Any] = {}
        for k, (key, each) in enumerate(
            (("simulated", chosen), ("large-sample optimum", optimum), ("usual", usual))
        ):
            update(description="Checking on fresh trials", completed=0.82 + 0.06 * k)
            same = k > 0 and each is chosen
            figures[key] = (
                figures["simulated"]
                if same
                else _figures(estimator, each, int(options.random(7).integers(2**40)))
            )
        update(description="Done", completed=1.0)
    assert chosen is not None
    return SimulatedDesign(
        chosen,
        figures,
        name,
        options.band,
        _REPORTED[estimator.quick][0],
        options.seed,
        tuple(fit_options.candidates),
    )
