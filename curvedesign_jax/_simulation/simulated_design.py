"""`simulated_design`: whole-subject designs with the narrowest band at the study's own n."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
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
from . import streams
from .local_search import improve_best_start
from .proposals import propose_designs
from .records import DesignFigures, FiguresByDesign
from .settings import CandidateShapes, analysis_options
from .simulation import simulate
from .width_estimator import WidthEstimator

# Another design replaces the large-sample optimum only if its band is narrower by this share, which
# is above the Monte Carlo error of the comparison.
_MIN_IMPROVEMENT = 0.01
# The search runs no bootstrap, but its options need some valid number of samples.
_REPLICATES = 99
# The reported trials get a seed below this, which leaves room to add the number of a scenario.
_MAX_SEED = 2**40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedDesign(Tabular):
    """A design in whole subjects that `simulated_design` chose. It is not proved to be optimal.

    Attributes:
        design: The chosen doses and their numbers of subjects.
        figures: A dict for each of the keys `"simulated"`, `"large-sample optimum"` and `"usual"`.
            It has the mean of the band's greatest `width` and its `coverage` with that design, and
            their Monte Carlo standard errors `width_error` and `coverage_error`. They come from
            trials that played no part in the choice, and are NaN if those could not be simulated.
        usual: The usual design in words: evenly spaced doses, a dilution series, or the list.
        band: The band whose width was minimised: `"likelihood"` or `"wald"`.
        trials: How many simulated trials each of the `figures` comes from.
        seed: The seed that reproduces the result.
        candidates: The names of the candidate shapes that the band allows for, if any.

    Examples:
        >>> lines = [cd.Group(cd.models.linear(0, 1), sigma=0.1, name=name) for name in "ab"]
        >>> problem = cd.Problem(lines, space=(0, 1))
        >>> chosen = cd.simulated_design(problem, n=20, band="wald")
        >>> list(chosen.figures)
        ['simulated', 'large-sample optimum', 'usual']
        >>> chosen.figures["simulated"]["width"] < chosen.figures["usual"]["width"]
        True
    """

    design: ExactDesign
    figures: FiguresByDesign
    usual: str
    band: str
    trials: int
    seed: int
    candidates: tuple[str, ...] = ()

    @property
    def designs(self) -> tuple[Design, ...]:
        """Each group's doses, with weights in proportion to its counts."""
        return self.design.designs

    @property
    def counts(self) -> tuple[Int[np.ndarray, " support"], ...]:
        """Each group's number of subjects at each of its doses."""
        return self.design.counts

    @property
    def allocation(self) -> Float[np.ndarray, " groups"]:
        """The groups' shares of the subjects."""
        return self.design.allocation

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        problem = self.design.problem
        return finite_or_none(
            {
                "format": FORMAT,
                "n": problem.n,
                **self.figures["simulated"],
                "band": self.band,
                "trials": self.trials,
                "seed": self.seed,
                "usual": self.usual,
                "figures": self.figures,
                "candidates": self.candidates,
                "allocation": self.allocation,
                "designs": design_dicts(problem, self.designs, self.counts),
                "study": describe(problem),
            }
        )

    def _lead(self) -> list[str]:
        width = self.figures["simulated"]["width"]
        optimum_width = self.figures["large-sample optimum"]["width"]
        usual_width = self.figures["usual"]["width"]
        scale = " in log dose" if is_dose_target(self.design.problem.target) else ""
        shapes = f" over {len(self.candidates)} shapes" if self.candidates else ""
        return [
            f"With this design for {self.design.problem.n} subjects, the {self.band} band{shapes} "
            f"is {width:.3g} wide{scale} at its widest on average, against {optimum_width:.3g} "
            f"with the large-sample optimum and {usual_width:.3g} with {self.usual}.",
            "It was chosen by simulation, and has no certificate of optimality. The figures are "
            f"from {self.trials} new trials of each design.",
        ]

    def _tables(self) -> list[list[dict[str, object]]]:
        named_figures = [
            ("simulated", self.figures["simulated"]),
            ("large-sample optimum", self.figures["large-sample optimum"]),
            (self.usual, self.figures["usual"]),
        ]
        rows = [
            {
                "design": name,
                "mean width": figures["width"],
                "error of width": figures["width_error"],
                "coverage": figures["coverage"],
                "error of coverage": figures["coverage_error"],
            }
            for name, figures in named_figures
        ]
        return [self.design._tables()[0], rows]


def _choose_finalist(
    estimator: WidthEstimator, optimum: ExactDesign, challengers: Sequence[ExactDesign]
) -> ExactDesign:
    """The design with the narrowest band. The large-sample optimum wins a close comparison."""
    # The search has fitted its own random numbers, and so flatters the designs that it found.
    unbiased = estimator.with_new_draws()
    widths = [unbiased.width(optimum)]
    widths += [unbiased.width(design) * (1 + _MIN_IMPROVEMENT) for design in challengers]
    if not np.isfinite(widths).any():
        raise CurveDesignError(
            f"With n = {estimator.problem.n}, no design that was tried can be analysed. Raise n."
        )
    return [optimum, *challengers][int(np.argmin(widths))]


def _reported_figures(estimator: WidthEstimator, design: ExactDesign | None) -> DesignFigures:
    """The width and coverage of a design, as `simulate` finds them, averaged over the scenarios."""
    unknown = DesignFigures(
        width=np.nan, width_error=np.nan, coverage=np.nan, coverage_error=np.nan
    )
    if design is None:
        return unknown
    seed = int(estimator.options.random(streams.REPORTED_FIGURES).integers(_MAX_SEED))
    try:
        simulations = [
            simulate(
                under(estimator.problem, truth),
                design,
                seed=seed + k,
                band=estimator.options.band,
                trials=max(estimator.effort.reported_trials // len(estimator.truths), 2),
                replicates=estimator.effort.reported_replicates,
                candidates=estimator.fit_options.candidates or None,
            )
            for k, truth in enumerate(estimator.truths)
        ]
    except CurveDesignError:
        return unknown
    # Each scenario has a seed of its own, so their errors are independent and add in squares.
    shares = estimator.shares
    return DesignFigures(
        width=float(shares @ [run.width for run in simulations]),
        width_error=float(np.linalg.norm(shares * [run.width_error for run in simulations])),
        coverage=float(shares @ [run.coverage for run in simulations]),
        coverage_error=float(np.linalg.norm(shares * [run.coverage_error for run in simulations])),
    )


def simulated_design(
    problem: Problem,
    n: int | None = None,
    *,
    band: str = "likelihood",
    seed: int = 0,
    progress: bool | None = None,
    candidates: CandidateShapes | None = None,
) -> SimulatedDesign:
    """Find by simulation the design whose confidence band is narrowest on average at this n.

    Use it where n is too small for the large-sample theory behind `solve`. The search starts from
    mixtures of the optimal designs at parameter values that such a trial might estimate, and
    improves the best by small changes, compared on common random numbers. It keeps to the problem's
    lists of doses and limits on weights, and allows for its scenarios. It is a local search, and
    does not prove that its result is optimal.

    Args:
        problem: The study to design.
        n: The number of new subjects in all groups together; the problem's by default.
        band: The band that the analysis will use: `"likelihood"`, for the likelihood ratio band; or
            `"wald"`, for the estimate plus or minus a multiple of its standard error.
        seed: The same seed gives the same result.
        progress: Whether to show a progress bar; by default, on a terminal and in a notebook.
        candidates: The shapes that each group's curve may have, by name or as `Model`s, if the
            analysis will not take the shape as known. The band is then the likelihood band, and its
            mean width over the scenarios is minimised, also in a maximin study.

    Returns:
        The design in whole subjects, with the width and coverage of its band beside those of the
        large-sample optimum and of the usual doses.

    Raises:
        CurveDesignError: If n is missing, or too small to analyse any design that was tried; or if
            the options do not suit the problem.

    Examples:
        >>> lines = [cd.Group(cd.models.linear(0, 1), sigma=0.1, name=name) for name in "ab"]
        >>> problem = cd.Problem(lines, space=(0, 1))
        >>> chosen = cd.simulated_design(problem, n=20, band="wald")
        >>> np.round(chosen.designs[0].points, 2).tolist(), chosen.counts[0].tolist()
        ([0.0, 1.0], [5, 5])
    """
    problem = with_subjects(problem, n)
    keywords = {"band": band, "seed": seed, "candidates": candidates, "replicates": _REPLICATES}
    fit_options, options = analysis_options(problem, keywords)
    if progress is None and "ipykernel" in sys.modules:
        progress = True
    # Each step gets about its share of the time as its share of the bar.
    with progress_bar("Solving", 1.0, progress) as update:
        solution = solve(problem)
        optimum = round_design(problem, solution)
        designs, allocation, usual_name = usual_designs(problem, solution)
        usual = None
        # The usual design may have more doses than a small n can fill.
        with contextlib.suppress(CurveDesignError):
            usual = round_design(problem, designs, allocation=allocation)
        baselines = [optimum] if usual is None else [optimum, usual]
        estimator = WidthEstimator(problem, solution, options, fit_options, examples=baselines)

        update(description="Proposing designs", completed=0.1)
        improved = improve_best_start(
            estimator,
            [*baselines, *propose_designs(estimator, solution, optimum)],
            lambda done: update(description="Improving the best", completed=0.15 + 0.6 * done),
        )
        update(description="Choosing", completed=0.75)
        chosen = _choose_finalist(estimator, optimum, [*baselines[1:], *improved])

        figures: list[DesignFigures] = []
        for k, design in enumerate((chosen, optimum, usual)):
            update(description="Checking on new trials", completed=0.82 + 0.06 * k)
            is_repeat = k > 0 and design is chosen
            figures.append(figures[0] if is_repeat else _reported_figures(estimator, design))
        update(description="Done", completed=1.0)
    return SimulatedDesign(
        design=chosen,
        figures={"simulated": figures[0], "large-sample optimum": figures[1], "usual": figures[2]},
        usual=usual_name,
        band=options.band,
        trials=estimator.effort.reported_trials,
        seed=options.seed,
        candidates=tuple(fit_options.candidates),
    )
