"""The shapes that each group's curve may have, fitted side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.arm import Arm
from ..._estimation.data import Data
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses, target_values
from ..._estimation.refits import local_fits, refit_starts
from ..._estimation.regression import CommonSizes, Regression
from ..._runtime.blocks import pick
from ..._runtime.errors import CurveDesignError
from ..contrasts import ByContrast, Comparison

# AICs that agree to this many decimals are tied, as for shapes that all pass through every mean.
# The first one listed then wins.
_TIE_DIGITS = 5


def least_aic(aic: Float[np.ndarray, "groups candidates *sets"]) -> Int[np.ndarray, "groups *sets"]:
    """The position of the candidate with the least AIC in each group."""
    return aic.round(_TIE_DIGITS).argmin(1)


class CandidateFits(NamedTuple):
    """Every candidate's fits of some data sets.

    Attributes:
        fits: The fits, by group and then by candidate.
        excess: Each fit's deviance, less the smallest among its group's candidates.
        winner: The position of the candidate with the least AIC.
    """

    fits: list[list[Estimate]]
    excess: Float[np.ndarray, "groups candidates sets"]
    winner: Int[np.ndarray, "groups sets"]


class Candidates(NamedTuple):
    """The candidate shapes of all groups, ready to be fitted to any data set.

    Attributes:
        parts: By group and then by candidate, the regression of that group alone with that shape.
        starts: In the same order, the parameters from which its fits start.
        are_chosen: Whether the fits that get a band have the shapes of least AIC already. They do
            in an analysis, but not in a simulation, which fits the true shapes.
    """

    parts: list[list[Regression]]
    starts: list[list[Float[np.ndarray, "parameters 1 1"]]]
    are_chosen: bool = False

    @classmethod
    def of(
        cls,
        arms: Sequence[Sequence[Arm]],
        starts: Sequence[Sequence[Float[np.ndarray, "parameters 1"]]],
        sizes: CommonSizes,
    ) -> "Candidates":
        """Build them from `arms` and `starts` that are listed by candidate, and then by group."""
        return cls(
            parts=[
                [Regression([arm], sizes=sizes) for arm in of_group]
                for of_group in zip(*arms, strict=True)
            ],
            starts=[
                [theta[:, None] for theta in of_group] for of_group in zip(*starts, strict=True)
            ],
        )

    def only(self, candidate: int) -> "Candidates":
        """Keep one candidate, as if every group were known to have its shape."""
        return Candidates(
            parts=[[of_group[candidate]] for of_group in self.parts],
            starts=[[of_group[candidate]] for of_group in self.starts],
        )

    def candidate_fits(self, data: Data, noise: Estimate) -> CandidateFits:
        """Fit every candidate with the weights of `noise`, so that their deviances compare."""
        fits: list[list[Estimate]] = []
        for k, (parts, starts) in enumerate(zip(self.parts, self.starts, strict=True)):
            group_data = data.of_groups([k])
            variances = noise.variances[[k]]
            fits.append([])
            for part, start in zip(parts, starts, strict=True):
                best_start = refit_starts(part, group_data, start)
                fit = local_fits(part, group_data, best_start, noise.weights[:, [k]])
                misfits = np.nan_to_num(fit.misfit, nan=np.inf, posinf=np.inf) * variances
                relative = noise.relative[:, [k]]
                fits[k].append(Estimate(fit.theta, misfits, variances, relative, fit.converged))
        deviances = np.array(
            [[(fit.misfits / fit.variances)[0] for fit in of_group] for of_group in fits]
        )
        parameters = np.array([[[part.parameters] for part in parts] for parts in self.parts])
        excess = deviances - deviances.min(1, keepdims=True)
        return CandidateFits(fits, excess, winner=least_aic(excess + 2 * parameters))

    def least_aic_predictions(
        self, candidate_fits: CandidateFits, comparison: Comparison
    ) -> tuple[Float[np.ndarray, "cells groups sets"], ByContrast]:
        """The expected responses and the contrasts of the fits with the least AIC."""
        groups, sets = candidate_fits.winner.shape
        means = np.zeros((self.parts[0][0].sizes.size, groups, sets))
        targets = np.zeros((len(comparison.z), groups, sets))
        for k, (parts, fits) in enumerate(zip(self.parts, candidate_fits.fits, strict=True)):
            for candidate in np.unique(candidate_fits.winner[k]):
                sets_won = np.flatnonzero(candidate_fits.winner[k] == candidate)
                part, estimate = parts[candidate], pick(fits[candidate], sets_won)
                means[:, k, sets_won] = expected_responses(part, estimate.theta)[:, 0]
                values = target_values(part, estimate, comparison.target, comparison.z)
                targets[:, k, sets_won] = values[:, 0]
        return means, comparison.apply_weights(targets)


def check_plateaus(
    candidates: Candidates, names: Sequence[str], comparison: Comparison, fits: Estimate
) -> None:
    """Refuse to compare potencies if one of the candidates, called `names`, has no plateau."""
    if comparison.target != "potency":
        return

    def has_potency(part: Regression, theta: Float[np.ndarray, "parameters 1 1"]) -> bool:
        # A flat fit has no potency either, but that is no fault of its shape.
        not_flat = fits._replace(theta=np.where(theta == 0, 1.0, theta))
        return bool(np.isfinite(target_values(part, not_flat, "potency", comparison.z)).all())

    for candidate, name in enumerate(names):
        if not any(
            has_potency(parts[candidate], starts[candidate])
            for parts, starts in zip(candidates.parts, candidates.starts, strict=True)
        ):
            raise CurveDesignError(
                f"A potency has no meaning for the candidate {name}, which has no plateau. Leave "
                "that candidate out, or compare the doses that give an effect, with --target "
                "target_dose."
            )
