"""Whether a constant, or a fitted curve, leaves a pattern in a compound's mean responses.

Two tests are joined. One compares the means with the scatter of replicates, and finds any pattern.
The other tries a list of steps, bells and hooks, and needs no replicates.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Degrees of freedom that stand for a known variance.
KNOWN_VARIANCE = 1e9
# The steps are placed between at most this many doses, evenly spread over the series.
_MOST_PLACES = 12
# The rise of a step's logit from one dose to the next: a Hill slope of 1.4 in a threefold series.
_STEEPNESS = 1.5
# The shares of its step by which a hook and a bell come back.
_RETURNS = (0.5, 1.0)
# A column adds nothing if less than this share of its squared length is left beside the others.
_DEPENDENT = 1e-10


class Residuals(NamedTuple):
    """What a fit leaves of some data sets, with every cell scaled to the same variance.

    Attributes:
        values: The cells' means less the fit.
        scale: What each cell was multiplied by; 0 for an empty one.
        gradient: That of the fit in its parameters.
        pure_error: The sum of squares among replicates.
        pure_error_df: Its degrees of freedom.
        is_known: Whether the variance is known to be 1, so that the pure error is not needed.
    """

    values: Float[np.ndarray, "cells sets"]
    scale: Float[np.ndarray, "cells sets"]
    gradient: Float[np.ndarray, "parameters cells sets"]
    pure_error: Float[np.ndarray, " sets"]
    pure_error_df: Float[np.ndarray, " sets"]
    is_known: Bool[np.ndarray, " sets"]


def f_test(
    gain: np.ndarray,
    extra: np.ndarray | int,
    variance: np.ndarray | float,
    degrees_of_freedom: np.ndarray,
) -> Float[np.ndarray, " sets"]:
    """The p-value of a fall in the sum of squares by `extra` parameters; NaN without freedom."""
    from scipy.special import fdtrc

    return fdtrc(
        extra,
        np.minimum(degrees_of_freedom, KNOWN_VARIANCE),
        np.maximum(gain, 0) / extra / variance,
    )


@functools.cache
def _shapes(doses: int) -> Float[np.ndarray, "shapes doses"]:
    """Steps, hooks and bells over the ranks of some doses."""
    places = min(doses, _MOST_PLACES)
    distances = np.linspace(0, places - 1, doses) - np.arange(0.5, places - 1)[:, None]
    steps = 1 / (1 + np.exp(-_STEEPNESS * distances))
    pairs = [
        (up, down) for up, down in itertools.combinations(range(len(steps)), 2) if down > up + 1
    ]
    hooks = [steps[up] - share * steps[down] for up, down in pairs for share in _RETURNS]
    return np.array([*steps, *hooks])


def _orthonormal(
    columns: Float[np.ndarray, "columns cells sets"],
) -> Float[np.ndarray, "columns cells sets"]:
    """Gram-Schmidt in each set. A column that depends on earlier ones becomes 0."""
    basis = np.zeros(columns.shape)
    for k, column in enumerate(columns):
        left = column - np.einsum("pcs,ps->cs", basis[:k], (basis[:k] * column).sum(1))
        square = (left**2).sum(0)
        basis[k] = np.where(square > _DEPENDENT * (column**2).sum(0), left / np.sqrt(square), 0.0)
    return basis


def _p_values_of_full_sets(residuals: Residuals) -> Float[np.ndarray, " sets"]:
    """`pattern_p_values` for sets that have no empty cell."""
    values, scale, gradient, pure_error, pure_error_df, is_known = residuals
    basis = _orthonormal(gradient)
    values = values - np.einsum("pcs,ps->cs", basis, (basis * values).sum(1))
    misfit = (values**2).sum(0)
    lack_of_fit_df = len(values) - basis.any(1).sum(0)

    def p_value(
        gain: np.ndarray, extra: np.ndarray | int, rest: np.ndarray, degrees_of_freedom: np.ndarray
    ) -> np.ndarray:
        variance = np.where(is_known, 1.0, np.maximum(rest, 0) / degrees_of_freedom)
        return f_test(gain, extra, variance, np.where(is_known, np.inf, degrees_of_freedom))

    against_replicates = p_value(misfit, lack_of_fit_df, pure_error, pure_error_df)
    shapes = _shapes(len(values))
    squares = shapes**2 @ scale**2
    left = squares - sum((shapes @ (scale * column)) ** 2 for column in basis)
    gains = (shapes @ (scale * values)) ** 2 / np.where(left > _DEPENDENT * squares, left, np.inf)
    gain = gains.max(0)
    best_shape = p_value(gain, 1, pure_error + misfit - gain, pure_error_df + lack_of_fit_df - 1)
    both = np.stack([against_replicates, len(shapes) * best_shape])
    return np.fmin(np.isfinite(both).sum(0) * np.fmin(*both), 1.0)


def pattern_p_values(
    residuals: Residuals, needed: Bool[np.ndarray, " sets"]
) -> Float[np.ndarray, " sets"]:
    """The p-value of residuals without a pattern, by Bonferroni's rule; 1 where not `needed`."""
    found = np.ones(needed.size)
    is_observed = residuals.scale > 0
    sizes = is_observed.sum(0)
    for size in np.unique(sizes[needed & (sizes > 1)]).tolist():
        sets = np.flatnonzero(needed & (sizes == size))
        cells = np.nonzero(is_observed[:, sets].T)[1].reshape(sets.size, size).T
        full = (each[sets] if each.ndim == 1 else each[..., cells, sets] for each in residuals)
        found[sets] = _p_values_of_full_sets(Residuals(*full))
    return found
