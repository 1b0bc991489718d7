"""What a design should give at its n, by large-sample theory, and whether to trust that theory.

Nothing is simulated. The theory is doubted if the standard error of a curve would change much, were
the true parameters two standard errors away from the guess.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._curves.curves import Curve, Measurement, measurement
from .._curves.functions import point_shape
from .._curves.model import frozen, values_of, with_values
from .._problem.arms import ArmForm, arm_form, variable_names
from .._problem.comparison import contrast_name, contrasts_of, is_dose_target, target_names
from .._problem.design import unchecked
from .._problem.group import Group, is_counted, noise_of
from .._problem.problem import Problem, guesses, names_of, not_analysed_yet, under
from .._problem.spaces import compares_curves, retained_at
from .._runtime.compiled import compiling_quickly
from .._runtime.linalg import gram
from .._runtime.padding import padded
from .._runtime.precision import float64, in_float64
from .._scoring.expected_width import ALPHA, CELLS, band_widths
from .._scoring.plans import atoms_of
from .._scoring.scores import basis_of
from .._theory.statement import make_task, stacked_atoms
from .._theory.tables import subdivided
from .._theory.task import Atoms
from .._theory.visits import Visits, factor_of_visits

# The most scenarios for which an expected width is listed one by one.
LISTED_SCENARIOS = 20
# Arrays of doses are padded to a few sizes, so that most designs share one compiled function.
_DOSE_PADDING = 128
_STANDARD_ERRORS = 2.0
# The theory is doubtful if a standard error may change by this factor; see the benchmark `small_n`.
_MAX_ERROR_FACTOR = 1.1
# With fewer degrees of freedom than this, the estimate of sigma widens the band noticeably.
_FEW_DEGREES_OF_FREEDOM = 10


class Outlook(NamedTuple):
    """What to expect of a trial.

    Attributes:
        width: The greatest width of the simultaneous 95% band or intervals. For a dose target it is
            the fold-width: the upper end of the ratio's interval over its lower end.
        rows: A table of that width for each contrast, and for a dose target each level.
        doubt: The largest factor by which a curve's standard error may be off.
        sentences: The width in words.
        caution: A warning if large-sample theory is doubtful at this n, or else None.
    """

    width: float
    rows: list[dict[str, Any]]
    doubt: float
    sentences: list[str]
    caution: str | None


def _measurement_at(curve: Curve, values: Float[Array, " parameters"], t: Array) -> Measurement:
    """A measurement at other values of the estimated parameters.

    A mixed model's covariance is taken as known, and so stays that of the guess.
    """
    changes = dict(zip(curve.model.estimated, values, strict=True))
    found = measurement(curve._replace(model=with_values(curve.model, changes)), t)
    if curve.noise.between is None:
        return found
    guessed = measurement(curve, t)
    return found._replace(effects=guessed.effects, spread=guessed.spread)


def _h_and_gradients(curve: Curve, theta: Array, doses: Array) -> tuple[Array, Array]:
    """The information factor h and the response's gradient, for each row of `theta` and dose."""

    def at(values: Array, t: Array) -> tuple[Array, Array]:
        found = _measurement_at(curve, values, t)
        to_h, to_response = found.scales()
        return jnp.stack(found.gradient) * to_h, jnp.stack(found.gradient) * to_response

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(theta, doses)


def _information_of_arms(
    curve: Curve, form: ArmForm, theta: Array, counted: Atoms
) -> Float[Array, "cases parameters parameters"]:
    """The information of some subjects on each of some arms, for each row of `theta`."""
    _, count, variables = counted.points.shape
    points = counted.points.swapaxes(0, 1).reshape(-1, variables)
    correlation = curve.noise.autocorrelation
    correlation = None if correlation is None else correlation[None]

    def at(values: Array) -> Array:
        at_points = jax.vmap(lambda t: _measurement_at(curve, values, t).standardised())
        rows, effects = at_points(points if form.has_several_variables else points[:, 0])
        visits = Visits(jnp.stack(rows), effects, points[:, form.visited or 0], correlation)
        return gram(factor_of_visits(visits, count), counted.weights).sum(0)

    return jax.vmap(at)(theta)


def expected_completers(problem: Problem, group: Group, enrolled: Atoms) -> Atoms:
    """The expected number of subjects at each dose who complete the trial, after dropout."""
    return Atoms(enrolled.points, enrolled.weights * retained_at(problem, group, enrolled.points))


class _GroupObservations:
    """A group's planned and earlier observations, to be evaluated at any parameter values."""

    def __init__(self, problem: Problem, group: Group, counted: Atoms, grid: np.ndarray) -> None:
        self.form = arm_form(problem)
        observations = [expected_completers(problem, group, counted)]
        if (earlier := group.observed) is not None:
            observations.append(atoms_of(problem, unchecked(earlier.points, earlier.counts)))
        self.measurements = sum(
            counts.sum() * (x.shape[1] if x.ndim > 1 else 1) for x, counts in observations
        )
        doses, counts = stacked_atoms(observations)
        self.counted = Atoms(doses.reshape(-1, *doses.shape[2:]), counts.ravel())
        self.group = group
        self.is_adjusted = compares_curves(problem) and problem.target == "placebo_adjusted"
        self.grid = grid
        self.theta = np.array([values_of(group.model)[name] for name in group.model.estimated])

    def at(self, theta: Float[np.ndarray, "cases parameters"]) -> tuple[np.ndarray, np.ndarray]:
        """The information of the observations, and the response's gradient on the grid."""
        curve = Curve(frozen(self.group.model), noise_of(self.group))
        doses, counts = self.counted
        asked = np.concatenate([*[doses] * (self.form is None), self.grid, 0 * self.grid[:1]])
        with compiling_quickly(True):
            h, gradient = in_float64(_h_and_gradients, curve, theta, padded(asked, _DOSE_PADDING))
            if self.form is None:
                information = (h[:, : counts.size].mT * counts) @ h[:, : counts.size]
            else:
                arms = Atoms(
                    padded(doses, _DOSE_PADDING), padded(counts, _DOSE_PADDING, 0, "constant")
                )
                information = in_float64(_information_of_arms, curve, self.form, theta, arms)
        rows = gradient[:, len(asked) - 1 - len(self.grid) : len(asked) - 1]
        return information, rows - gradient[:, -1:] if self.is_adjusted else rows


def _scaled_inverse(information: np.ndarray) -> np.ndarray:
    """Invert matrices after scaling them to a unit diagonal. One that is not finite gives NaN."""
    scale = np.sqrt(np.einsum("...ii->...i", information))
    outer = scale[..., None] * scale[..., None, :]
    finite = np.isfinite(information / outer).all((-1, -2), keepdims=True)
    unit = np.where(finite, information / outer, 0.0) + 1e-14 * np.eye(scale.shape[-1])
    return np.where(finite, np.linalg.inv(unit), np.nan) / outer


def _standard_error_factor(
    curve: _GroupObservations, own_information: np.ndarray, covariance: np.ndarray
) -> float:
    """The largest factor by which the curve's greatest standard error changes with the guess.

    Each parameter in turn moves `_STANDARD_ERRORS` up and down, and the others follow it as their
    covariance predicts.
    """
    moves = _STANDARD_ERRORS * covariance / np.sqrt(np.diag(covariance))[:, None]
    information, rows = curve.at(curve.theta + np.vstack([0 * moves[:1], moves, -moves]))
    # The information that other groups give on shared parameters is held constant.
    borrowed = _scaled_inverse(covariance) - own_information
    errors = np.sqrt(((rows @ _scaled_inverse(information + borrowed)) * rows).sum(-1).max(-1))
    return float(np.exp(np.nan_to_num(np.abs(np.log(errors / errors[0])), nan=np.inf).max()))


def _describe_widths(
    problem: Problem, widths: np.ndarray, lead: str
) -> tuple[float, list[dict], list[str]]:
    """The `width`, `rows` and `sentences` of an `Outlook`. The sentence begins with `lead`."""
    contrasts = contrasts_of(problem.compare, names_of(problem))
    if not is_dose_target(problem.target):
        rows = [
            {"contrast": contrast_name(each), "expected width": float(own.max())}
            for each, own in zip(contrasts, widths, strict=True)
        ]
        what = "band" if compares_curves(problem) else "intervals"
        unit = "the response's unit" if compares_curves(problem) else "the target's unit"
        text = (
            f"{lead}, expect the 95% {what} to be {widths.max():.3g} wide at the widest, in {unit}."
        )
        return float(widths.max()), rows, [text]
    folds = np.exp(widths)
    names = target_names(problem.target, problem.levels, problem.effects)
    rows = [
        {"ratio": contrast_name(each, ratio=True), "of": name, "expected fold-width": float(fold)}
        for each, own in zip(contrasts, folds, strict=True)
        for name, fold in zip(names, own, strict=True)
    ]
    what = "dose" if len(problem.groups) == 1 else "ratio"
    which = (
        f"the 95% interval of the {what}"
        if len(rows) == 1
        else "the widest simultaneous 95% interval"
    )
    text = (
        f"{lead}, expect {which} to have a fold-width of {folds.max():.3g}: from the estimate "
        f"divided by {folds.max() ** 0.5:.3g} to the estimate times that."
    )
    return float(folds.max()), rows, [text]


def _large_sample_warning(
    problem: Problem, curves: list[_GroupObservations], error_factors: list[float]
) -> str | None:
    """A warning if a curve is too nonlinear, or a group too small, for large-sample theory."""
    worst = int(np.argmax(error_factors))
    degrees_of_freedom = [
        np.inf if is_counted(c.group) else c.measurements - c.theta.size for c in curves
    ]
    if error_factors[worst] > _MAX_ERROR_FACTOR:
        reason = (
            f"the data will hardly determine the shape of the curve of {curves[worst].group.name}"
        )
    elif min(degrees_of_freedom) < _FEW_DEGREES_OF_FREEDOM:
        smallest = curves[int(np.argmin(degrees_of_freedom))].group
        reason = f"{smallest.name} has few subjects to estimate sigma from"
    else:
        return None
    way_out = (
        "Check it with `curvedesign simulate --band likelihood`, or find a design for this n with "
        "`curvedesign design --simulated`."
    )
    if not_analysed_yet(problem):
        way_out = "Check the plan by simulation, in the software that will analyse the study."
    return (
        f"Warning: large-sample theory is doubtful at this n, since {reason}. The real band may be "
        f"much wider, and another design better. {way_out}"
    )


def left_out(problem: Problem) -> list[str]:
    """A warning if the study has an experimental unit, which designs and simulations ignore."""
    if problem.experimental_unit is None:
        return []
    return [
        f"Warning: this plan takes every observation as independent, and cannot allow for how one "
        f"{problem.experimental_unit} differs from another. Real intervals will be wider. Give "
        "each unit every group and dose if you can, and use six units or more."
    ]


def outlook(problem: Problem, counted: Sequence[Atoms], alpha: float = ALPHA) -> Outlook:
    """What to expect of these doses and numbers of subjects, under the problem's own guess."""
    lead = f"With {problem.n} subjects"
    if any(group.dropout is not None for group in problem.groups):
        enrolled = zip(problem.groups, counted, strict=True)
        count = sum(expected_completers(problem, *each).weights.sum() for each in enrolled)
        lead += f" enrolled, of whom about {count:.0f} complete the trial"
    if problem.scenarios:
        lead += ", and under the study's own guess"
        problem = under(problem, problem.groups)
    with float64(), np.errstate(all="ignore"):
        task = make_task(problem)
        if task.targets is not None:
            shape = point_shape(variable_names(problem))
            grids = [np.reshape(design.points, (-1, *shape)) for design in counted]
        elif task.arms is not None and task.arms.compared is not None:
            grids = [task.arms.compared] * task.groups
        else:
            region = np.asarray(basis_of(problem, task).region)
            grids = [region if task.measure else subdivided(region, CELLS)] * task.groups
        curves = [
            _GroupObservations(problem, *each)
            for each in zip(problem.groups, counted, grids, strict=True)
        ]
        slots = {k: r for c in task.curves[0] for k, r in zip(c.groups, c.slots, strict=True)}
        places = [k % task.blocks * task.width + np.array(slots[k]) for k in range(task.groups)]
        found = [curve.at(np.tile(curve.theta, (2 * curve.theta.size + 1, 1))) for curve in curves]
        information = np.zeros((task.blocks * task.width,) * 2)
        for place, (part, _) in zip(places, found, strict=True):
            information[np.ix_(place, place)] += part[0]
        covariance = _scaled_inverse(information + np.diag(np.diag(information) == 0))
        values, vectors = np.linalg.eigh(covariance / np.outer(*[np.sqrt(np.diag(covariance))] * 2))
        root = np.sqrt(np.diag(covariance))[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        by_group = [
            (rows[0] if task.targets is None else task.targets[0, k, list(slots[k])].T)
            @ root[places[k]]
            for k, (_, rows) in enumerate(found)
        ]
        pairs = zip(task.members, task.coefficients, strict=True)
        c = np.array([sum(a * by_group[k] for k, a in zip(*pair, strict=True)) for pair in pairs])
        widths = band_widths(task, c.mT, alpha)
        error_factors = [
            _standard_error_factor(curve, part[0], covariance[np.ix_(place, place)])
            for curve, (part, _), place in zip(curves, found, places, strict=True)
        ]
        width, rows, sentences = _describe_widths(problem, widths, lead)
    return Outlook(
        width,
        rows,
        max(error_factors),
        sentences,
        _large_sample_warning(problem, curves, error_factors),
    )


def widths_by_scenario(problem: Problem, counted: Sequence[Atoms]) -> list[float]:
    """The expected width under each scenario; none if there are too many to list."""
    if not 0 < len(problem.scenarios) <= LISTED_SCENARIOS:
        return []
    return [outlook(under(problem, groups), counted).width for groups in guesses(problem)]
