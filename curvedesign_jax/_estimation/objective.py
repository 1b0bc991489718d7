"""The loss that a descent minimises, with its derivatives and its Newton step.

The loss is the weighted deviance, plus the penalty of any pseudo-observation. Fisher's information
stands in for its Hessian. Every gradient and Hessian here is half the true one, which leaves the
Newton step unchanged.

A parameter whose limits have one sign is stepped on the log scale, so its derivatives are those in
the logarithm of its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._curves.targets import CURVE_TARGETS
from .._runtime.fusion import held
from .._runtime.values import Numbers
from .data import Cells
from .descent import Bounds, PseudoObservation
from .information import information, inverse_information_root, sum_first_axis, sum_shared_slots
from .system import System, by_family, evaluate_cells, evaluate_targets, weighted_and_whitened

BySlot = Float[Array, "slots groups sets"]


class DescentInputs(NamedTuple):
    """The arrays of a descent that have an entry for each data set."""

    start: Float[Numbers, "slots groups sets"]
    bounds: Bounds
    means: Float[Numbers, "cells groups sets"]
    within: Float[Numbers, "cells groups sets"]
    weights: Float[Numbers, "cells groups sets"]
    pseudo_observation: PseudoObservation | None


class Point(NamedTuple):
    """Some parameters, with the loss and its derivatives there.

    Attributes:
        misfit_gradient: The gradient of each group's misfit, without the penalty.
        information: Fisher's information in each group's data.
        contrast: The value of the pseudo-observation's contrast; 0 if there is none.
        contrast_gradient: The gradient of that contrast; None if there is none.
    """

    theta: BySlot
    loss: Float[Array, " sets"]
    misfit: Float[Array, "groups sets"]
    misfit_gradient: BySlot
    information: Float[Array, "slots slots groups sets"]
    contrast: Float[Array, " sets"]
    contrast_gradient: BySlot | None


def dot(first: Numbers, second: Numbers) -> Float[Array, " sets"]:
    """The inner product for each data set, over the slots or the cells and over the groups."""
    return sum_first_axis(sum_first_axis(first * second))


class Objective:
    """The loss of a block of data sets.

    Attributes:
        target: The kind of target in the pseudo-observation's contrast.
        on_log_scale: Whether each parameter is stepped on the log scale.
        weights: The weight of each cell's mean.
        floor: The part of the deviance that no fit changes, or that is only rounding. A decrease is
            judged against the loss plus this, so that a perfect fit can converge too.
    """

    def __init__(self, system: System, cells: Cells, target: str, inputs: DescentInputs) -> None:
        self.system = system
        self.cells = cells
        self.target = target
        self.inputs = inputs
        self.on_log_scale = (inputs.bounds.lower > 0) | (inputs.bounds.upper < 0)
        self.weights = cells.counts * inputs.weights
        self.saturated = by_family(system, lambda family: family.saturated(inputs.means))
        rounding = by_family(system, lambda family: family.rounding_error(inputs.means))
        self.floor = dot(inputs.within, inputs.weights) + dot(rounding, self.weights)

    def evaluate(self, theta: BySlot) -> Point:
        """The loss and its derivatives at `theta`."""
        means = self.inputs.means
        # The links are canonical, so the slope of the response is also its variance.
        predictor, gradients, response, variance = evaluate_cells(self.system, self.cells, theta)
        weights = self.weights
        if self.system.whitener is not None:
            means, response, *gradients = weighted_and_whitened(
                self.system, weights, [means, response, *gradients]
            )
            predictor = response
            weights = jnp.ones(())
        chain_rule = jnp.where(self.on_log_scale, theta, 1.0)
        cell_misfits = by_family(self.system, lambda family: family.misfit(predictor, means))
        misfit = sum_first_axis(weights * (cell_misfits + self.saturated))
        residuals = weights * (response - means)
        gradient = jnp.stack([sum_first_axis(residuals * row) for row in gradients]) * chain_rule
        fisher = information(gradients, weights * variance) * chain_rule * chain_rule[:, None]
        if (pseudo := self.inputs.pseudo_observation) is None:
            loss = sum_first_axis(misfit)
            return Point(theta, loss, misfit, gradient, fisher, 0 * self.floor, None)
        values, gradients = evaluate_targets(self.system, self.target, theta, pseudo.z[None, None])
        # The target of a group outside the contrast may be NaN, which a factor of 0 would keep.
        in_contrast = pseudo.coefficients != 0
        contrast = sum_first_axis(jnp.where(in_contrast, values[0] * pseudo.coefficients, 0.0))
        loss = sum_first_axis(misfit) + pseudo.weight * (contrast - pseudo.value) ** 2
        contrast_gradient = jnp.where(
            in_contrast, jnp.concatenate(gradients) * pseudo.coefficients * chain_rule, 0.0
        )
        return Point(theta, loss, misfit, gradient, fisher, contrast, contrast_gradient)

    def gradient(self, point: Point) -> BySlot:
        """Each group's part of the gradient of the loss, with the penalty."""
        if (pseudo := self.inputs.pseudo_observation) is None or point.contrast_gradient is None:
            return point.misfit_gradient
        pull = pseudo.weight * (point.contrast - pseudo.value)
        return point.misfit_gradient + pull * point.contrast_gradient

    def newton_step(
        self,
        point: Point,
        is_free: Bool[Array, "slots groups sets"] | bool,
        damping: Float[Array, " sets"] | float,
        slots: Int[np.ndarray, " chosen"] | slice = slice(None),
    ) -> BySlot:
        """The damped Newton step in some `slots`. Parameters that are not free stay where they are.

        A pseudo-observation adds a matrix of rank one to the information, which the
        Sherman-Morrison formula allows for.
        """
        all_slots, groups, _ = point.misfit_gradient.shape
        is_own = np.arange(all_slots)[slots] < self.system.own_slots
        own_slots = int(is_own.sum())
        fisher = point.information[slots][:, slots]
        root = inverse_information_root(own_slots, fisher, is_free, damping)

        def whiten(vector: BySlot) -> BySlot:
            product = sum_first_axis((root * vector[slots]).swapaxes(0, 1))
            return sum_shared_slots(own_slots, product)

        gradient = whiten(point.misfit_gradient)
        pseudo = self.inputs.pseudo_observation
        if pseudo is not None and point.contrast_gradient is not None:
            direction = whiten(point.contrast_gradient)
            # Every group repeats a shared slot, which an inner product must count only once.
            counted_once = direction / np.where(is_own, 1, groups)[:, None, None]
            # By how much the contrast would miss its value after a step that ignores the penalty.
            miss = point.contrast - pseudo.value - dot(counted_once, gradient)
            pull = direction * pseudo.weight * miss
            gradient += pull / (1 + pseudo.weight * dot(counted_once, direction))
        return -sum_first_axis(root * gradient[:, None])

    def evaluate_projected(self, theta: BySlot) -> Point:
        """Evaluate `theta` with its linear parameters solved for exactly (variable projection)."""
        point = self.evaluate(theta)
        linear_slots = np.array(self.system.linear_slots, int)
        # Only a target that is a response is linear in those parameters too.
        if not linear_slots.size or self.target not in CURVE_TARGETS:
            return point
        is_free = self.system.is_linear & (self.inputs.bounds.lower < self.inputs.bounds.upper)
        step = held(self.newton_step(point, is_free[linear_slots], damping=0.0, slots=linear_slots))
        changes = dict(zip(self.system.linear_slots, step, strict=True))
        solved = jnp.stack([row + changes.get(slot, 0.0) for slot, row in enumerate(theta)])
        return self.evaluate(solved)
