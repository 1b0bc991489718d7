"""The GPU's code path, several devices, and what goes wrong on a device. It all runs on a CPU."""

import functools
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks.harness import written_as
from curvedesign_jax._problem.tolerances import CERTIFIED
from curvedesign_jax._runtime import devices, linalg
from curvedesign_jax._runtime.compiled import Compiled
from curvedesign_jax._runtime.precision import pack
from curvedesign_jax._runtime.programs import primitives_in
from curvedesign_jax._search import pipeline
from curvedesign_jax._sweep import batches, kernel
from curvedesign_jax._sweep.batch_sizes import BatchSizes
from curvedesign_jax._sweep.device_sizes import WIDE
from curvedesign_jax._sweep.job import make_job, task_of
from curvedesign_jax._sweep.schedule import default_chunk
from curvedesign_jax._theory.mesh import _through

from .helpers import python, quick_jit, refused

FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
RATES = {"a.rate": np.linspace(2, 4.5, 12)}
DOSES = [0, 0.2, 0.5, 1]


@pytest.fixture
def as_gpu(monkeypatch):
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", "1")


def decay(t, p):
    rate = eqx.error_if(p["rate"], p["rate"] > 5, "too fast")
    return p["start"] * jnp.exp(-rate * t)


GROUP = cd.Group(cd.Model(decay, {"start": 1, "rate": 2}), name="a")
DECAY = cd.Problem([GROUP], doses=DOSES, measure=cd.Design(DOSES))


def scored(table, **options):
    """Scoring runs through the same batches as solving, and compiles in a fraction of the time."""
    return cd.sweep(DECAY, table, designs=cd.Design([0, 0.5]), optimise=False, **options)


def right_scores(rates):
    """With half the weight at each of 0 and 1/2, φ is twice the sum of two squared interpolants."""
    t = np.array(DOSES)[:, None]
    at_zero = (1 - 2 * t) * np.exp(-rates * t)
    at_half = 2 * t * np.exp(-rates * (t - 0.5))
    return 2 * (at_zero**2 + at_half**2).max(0)


def launching(monkeypatch, before):
    launch = batches.launch
    monkeypatch.setattr(batches, "launch", lambda *given: before(*given) or launch(*given))


@pytest.mark.parametrize("path", ["0", "1"], ids=["CPU", "GPU"])
def test_only_the_row_whose_model_raises_is_invalid(monkeypatch, path):
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", path)
    found = scored({"a.rate": [2, 9, 3, 4]})
    assert found["status"].tolist() == ["scored", "invalid", "scored", "scored"]
    assert found["value"].dropna().tolist() == pytest.approx(right_scores(np.array([2, 3, 4])))


@pytest.mark.parametrize(
    "error",
    [jax.errors.JaxRuntimeError("INTERNAL: CUDA error: illegal address"), ValueError("a bug")],
)
def test_any_other_error_reaches_the_user_and_is_not_stored(as_gpu, monkeypatch, tmp_path, error):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(type(error), match=str(error)):
        launching(patch, fail)
        scored(RATES, folder=tmp_path)
    assert not list(tmp_path.glob("chunk-*"))
    assert (scored(RATES, folder=tmp_path)["status"] == "scored").all()


def test_a_full_device_gets_smaller_batches(as_gpu, monkeypatch):
    lanes = []

    def hold_four(work, recipe, shape, *_):
        lanes.append(shape.lanes)
        if shape.lanes > 4:
            raise FULL

    launching(monkeypatch, hold_four)
    assert scored(RATES)["value"].tolist() == pytest.approx(right_scores(RATES["a.rate"]))
    assert lanes == [16, 4, 4, 4]


def test_a_device_with_no_room_at_all_is_one_clear_error(as_gpu, monkeypatch, tmp_path):
    def fail(*_):
        raise FULL

    launching(monkeypatch, fail)
    with refused("ran out of memory, even for one row"):
        scored(RATES, folder=tmp_path)
    assert not list(tmp_path.glob("chunk-*"))


def test_batches_fit_the_memory_by_xlas_own_account(as_gpu, monkeypatch):
    needed = {}
    measure = Compiled.working_memory

    def measured(program, work, recipe, lanes, *numbers):
        needed[lanes] = measure(program, work, recipe, lanes, *numbers)
        return needed[lanes]

    monkeypatch.setattr(Compiled, "working_memory", measured)
    scored(RATES)
    room = needed[16] // 3
    monkeypatch.setattr(batches, "batch_memory", lambda _: room)
    lanes = set()
    launching(monkeypatch, lambda work, recipe, shape, *_: lanes.add(shape.lanes))
    assert scored(RATES)["value"].tolist() == pytest.approx(right_scores(RATES["a.rate"]))
    assert lanes == {4}
    assert needed[4] <= room


def test_threads_take_turns_on_a_card(as_gpu, monkeypatch):
    on_card, most, threads = [], [], set()

    def occupy(*_):
        on_card.append(1)
        threads.add(threading.get_ident())
        time.sleep(0.02)
        most.append(len(on_card))
        on_card.pop()

    launching(monkeypatch, occupy)
    scored(RATES, chunk_size=2)
    assert len(threads) > 1
    assert most == [1] * 6


def test_tables_of_any_length_share_a_few_programs(as_gpu, problem):
    job = make_job(problem, {"a.ed50": [0.2]}, None, None, 1e-6)[0]
    recipe = batches.Batches(job, task_of(job), True).recipe(0)

    def lanes(rows):
        sizes = BatchSizes(task_of(job), rows, is_arithmetic=True)
        return sizes.shape(kernel.warm, recipe, rows, in_step=True).lanes

    assert lanes(50_000) == lanes(50_001)
    assert {lanes(int(rows)) for rows in np.geomspace(1, 1e8, 60)} == {16, 256, 4096, WIDE}


def test_the_devices_of_the_workers_decide_the_chunks(as_gpu, problem):
    class Client:
        status = "running"

        def __init__(self, gpus_a_worker):
            self.submit = lambda *_, **__: gpus_a_worker
            self.nthreads = lambda: {"first": 1, "second": 1}
            self.gather = list

    job = make_job(problem, {"a.ed50": np.ones(200_000)}, None, None, 1e-6)[0]
    assert default_chunk(job, None) == WIDE
    assert default_chunk(job, Client(0)) == 2**14
    assert default_chunk(job, Client(2)) == 50_000


def test_the_default_device_overrules_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.as_gpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert not devices.as_gpu()


ON_TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import numpy as np
from curvedesign_jax._sweep import batches
from tests.test_devices import right_scores, scored
launch, used = batches.launch, set()
batches.launch = lambda *given: used.update(x.id for x in given[4][0].devices()) or launch(*given)
rates = np.linspace(2, 4, 499)
for device in (None, jax.devices()[1]):
    used.clear()
    with jax.default_device(device):
        found = scored({"a.rate": rates})["value"]
    print(sorted(used), np.allclose(found, right_scores(rates)))
"""


@pytest.mark.slow
@pytest.mark.parametrize("path", ["0", "1"], ids=["CPU", "GPU"])
def test_a_table_is_spread_over_all_devices_or_kept_to_the_chosen_one(monkeypatch, path):
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", path)
    assert python(ON_TWO_DEVICES) == "[0, 1] True\n[1] True\n"


@pytest.mark.slow
def test_both_paths_solve_the_same_rows_from_seeds_where_a_model_may_raise(monkeypatch):
    table = {"a.rate": np.linspace(2, 5, 600)}
    table["a.rate"][[3, 400]] = 9
    on_cpu = cd.sweep(DECAY, table)
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", "1")
    on_gpu = cd.sweep(DECAY, table)
    for found in (on_cpu, on_gpu):
        assert found["status"][found["status"] != "optimal"].to_dict() == {
            3: "invalid",
            400: "invalid",
        }
    assert on_gpu["value"].dropna().tolist() == pytest.approx(
        on_cpu["value"].dropna().tolist(), rel=CERTIFIED
    )


def test_a_sweeps_kernel_lowers_for_cuda_with_no_callback_or_scattered_sum(as_gpu, x64):
    layout, vector = pack((written_as("formulas"), None, None))
    recipe = kernel.Recipe(layout, ("a.ed50",), True, 0)
    program = jax.jit(functools.partial(kernel.batch, kernel.cold, recipe, 64))
    traced = program.trace((vector, 0.999999), (np.ones((64, 1)),), 64)
    assert "scatter-add" not in primitives_in(traced.jaxpr)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "x64xf64>" in text
    assert "custom_call" not in text


def test_of_two_landmarks_in_one_cell_the_last_is_taken(x64):
    mesh = np.linspace(0, 1, 5)[None]
    found = _through(mesh, jnp.array([0.3, 0.45, 0.4, 0.8, 2.0]))
    assert found.tolist() == [[0, 0.4, 0.5, 0.8, 1]]


@pytest.mark.parametrize("is_traced", [False, True])
def test_sums_by_segment_need_no_scatter(x64, is_traced):
    random = np.random.default_rng(0)
    values = random.normal(size=(300, 2))
    segments = random.choice([1, 2, 2, 2, 5, 6, 8], 300)

    def sums(values, traced):
        return linalg.segment_sum(values, traced if is_traced else segments, 10)

    right = np.stack([np.bincount(segments, column, 10) for column in values.T], 1)
    assert np.asarray(quick_jit(sums)(values, segments)) == pytest.approx(right, rel=1e-12)
    used = primitives_in(jax.make_jaxpr(sums)(values, segments))
    assert not any("scatter" in name for name in used)


@pytest.mark.slow
def test_under_vmap_the_swarm_runs_only_if_some_lane_needs_it(as_gpu, x64, monkeypatch):
    runs = []

    def counted(layout, search, slots, vector, start, key):
        jax.debug.callback(lambda: runs.append(1))
        return start, None

    monkeypatch.setattr(pipeline, "explore", counted)
    monkeypatch.setattr(
        pipeline, "_compiled_traced_optimum", Compiled(pipeline.traced_optimum, static=3)
    )

    def bounds(tolerance):
        def solve(ed50):
            group = cd.Group(cd.models.michaelis_menten(1.0, ed50))
            return cd.solve(cd.Problem([group], space=(0, 1), p=2), tolerance=tolerance)

        found = quick_jit(jax.vmap(lambda ed50: solve(ed50).efficiency_bound))
        return np.asarray(found(np.array([0.1, 0.3, np.nan])))

    assert (bounds(1e-6) >= 1 - 1e-6).tolist() == [True, True, False]
    jax.effects_barrier()
    assert runs == []
    bounds(1e-16)
    jax.effects_barrier()
    assert runs == [1]
