"""Lanes on the last axis give what a loop over the problems gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from curvedesign_jax._runtime import linalg
from curvedesign_jax._runtime.batching import by_rows
from curvedesign_jax._runtime.last_axis import vmap_last_axis

from .helpers import quick_jit

TABLE = np.arange(40.0).reshape(4, 10)


def halvings(x):
    start = (jnp.abs(x).sum(), 0)
    return jax.lax.while_loop(lambda s: s[0] > 100, lambda s: (s[0] / 1.05, s[1] + 1), start)


def late_counter(x):
    def step(carry, row):
        return (carry[1], carry[0] + (row[0] > 0)), row.max()

    return jax.lax.scan(step, (0, 0), x)


FUNCTIONS = {
    "shapes": lambda x: (
        jnp.pad(x.T.reshape(2, -1)[::-1, 1::3], 1) + jnp.stack([x[0, 0], 1.0]).sum()
    ),
    "reductions": lambda x: (x.sum(), x.max(1), (x > 2).any(0), x.argmax(1), x.cumsum(1)),
    "products": lambda x: (x @ x.T, jnp.einsum("ij,ij->j", x, x), TABLE[:, :4] @ x),
    "a few entries": lambda x: linalg.take(x[:, :9], linalg.best(x[:, 20:29], 3)),
    "many entries": lambda x: linalg.take(x, linalg.best(x[:1], 5)),
    "a shared table": lambda x: jnp.asarray(TABLE)[x[:, 0].argmax(), x[0, :3].argsort()],
    "a solve": lambda x: linalg.eliminate(jnp.hstack([x @ x.T, x[:, :2]])),
    "a loop of its own length": halvings,
    "a counter that comes to differ": late_counter,
    "branches": lambda x: jax.lax.switch(x[0, :3].argmax(), [jnp.sin, jnp.exp, jnp.abs], x[1]),
    "an update": lambda x: jax.lax.dynamic_update_slice(x, x[:1, :2], (x[:, 1].argmax(), 3)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_lane_is_its_own_problem(x64, name):
    problems = np.random.default_rng(0).normal(size=(4, 37, 7))
    found = quick_jit(vmap_last_axis(FUNCTIONS[name]))(problems)
    alone = quick_jit(FUNCTIONS[name])
    for lane in range(7):
        expected = jax.tree.leaves(alone(problems[..., lane]))
        for own, right in zip(jax.tree.leaves(found), expected, strict=True):
            assert np.asarray(own[..., lane]) == pytest.approx(np.asarray(right), rel=1e-12)


@pytest.mark.parametrize("lanes", [1, 4, 12])
def test_rows_keep_their_places_in_any_blocks(x64, lanes):
    rows = np.arange(24.0).reshape(12, 2)
    found = quick_jit(lambda x, count: by_rows(jnp.cumsum, x, count, lanes))(rows, 7)
    assert np.asarray(found)[:7].tolist() == rows.cumsum(1)[:7].tolist()
