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

# Shapes that all pass through every mean have one AIC to so many digits. The first listed wins.
_TIE_DIGITS = 5


def least_aic(aic: Float[np.ndarray, "groups candidates *sets"]) -> Int[np.ndarray, "groups *sets"]:
    """The position of each group's best candidate."""
    return aic.round(_TIE_DIGITS).argmin(1)


class CandidateFits(NamedTuple):
    """Every candidate's fits of some data sets, by group and then by candidate.

    Attributes:
        excess: Each one's deviance, less the least of its group's.
        winner: The candidate with the least AIC.
    """

    fits: list[list[Estimate]]
    excess: Float[np.ndarray, "groups candidates sets"]
    winner: Int[np.ndarray, "groups sets"]


class Candidates(NamedTuple):
    """For each group and candidate: a regression of that arm alone, and where its fits start.

    Attributes:
        are_chosen: Whether the fits that get a band have the shapes of least AIC already.
    """

    parts: list[list[Regression]]
    starts: list[list[np.ndarray]]
    are_chosen: bool = False

    @classmethod
    def of(
        cls,
        arms: Sequence[Sequence[Arm]],
        starts: Sequence[Sequence[np.ndarray]],
        sizes: CommonSizes,
    ) -> "Candidates":
        """The candidates, from each one's arms and their parameters as (parameters, 1)."""
        parts = [[Regression([arm], sizes=sizes) for arm in own] for own in zip(*arms, strict=True)]
        return cls(parts, [[theta[:, None] for theta in own] for own in zip(*starts, strict=True)])

    def only(self, candidate: int) -> "Candidates":
        """The same, if every group is known to have this shape."""
        return Candidates(
            [[own[candidate]] for own in self.parts], [[own[candidate]] for own in self.starts]
        )

    def candidate_fits(self, data: Data, noise: Estimate) -> CandidateFits:
        """The fits, all with the weights of `noise`, so that their deviances can be compared."""
        fits: list[list[Estimate]] = []
        for k, (parts, starts) in enumerate(zip(self.parts, self.starts, strict=True)):
            own = data.of([k])
            variances = noise.variances[[k]]
            fits.append([])
            for part, start in zip(parts, starts, strict=True):
                found = local_fits(part, own, refit_starts(part, own, start), noise.weights[:, [k]])
                misfits = np.nan_to_num(found.misfit, nan=np.inf, posinf=np.inf) * variances
                relative = noise.relative[:, [k]]
                fits[k].append(Estimate(found.theta, misfits, variances, relative, found.converged))
        deviances = np.array([[(x.misfits / x.variances)[0] for x in own] for own in fits])
        sizes = np.array([[[part.parameters] for part in own] for own in self.parts])
        excess = deviances - deviances.min(1, keepdims=True)
        return CandidateFits(fits, excess, least_aic(excess + 2 * sizes))

    def winning(
        self, candidate_fits: CandidateFits, comparison: Comparison
    ) -> tuple[Float[np.ndarray, "cells groups sets"], ByContrast]:
        """The expected responses and the contrasts of the fits with the least AIC."""
        groups, sets = candidate_fits.winner.shape
        means = np.zeros((self.parts[0][0].sizes.size, groups, sets))
        values = np.zeros((len(comparison.z), groups, sets))
        for k, (parts, fits) in enumerate(zip(self.parts, candidate_fits.fits, strict=True)):
            for number in np.unique(candidate_fits.winner[k]):
                won = np.flatnonzero(candidate_fits.winner[k] == number)
                own = pick(fits[number], won)
                means[:, k, won] = expected_responses(parts[number], own.theta)[:, 0]
                found = target_values(parts[number], own, comparison.target, comparison.z)
                values[:, k, won] = found[:, 0]
        return means, comparison.combined(values)


def check_plateaus(
    candidates: Candidates, names: Sequence[str], comparison: Comparison, fits: Estimate
) -> None:
    """Refuse a potency over shapes of which one has no full effect to take a share of."""

    def has_potency(part: Regression, theta: np.ndarray) -> bool:
        at_fit = fits._replace(theta=np.where(theta == 0, 1.0, theta))
        return bool(np.isfinite(target_values(part, at_fit, "potency", comparison.z)).all())

    for k, name in enumerate(names if comparison.target == "potency" else ()):
        if not any(
            has_potency(x[k], own[k])
            for x, own in zip(candidates.parts, candidates.starts, strict=True)
        ):
            raise CurveDesignError(
                f"A potency has no meaning for the candidate {name}, which has no plateau. Leave "
                "that out, or compare the doses for an effect, with --target target_dose."
            )
