"""The machine around the library: folders that others use, files, forks and the user's own JAX."""

import concurrent.futures
import json
import os
import shutil
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime import cache
from curvedesign_jax._sweep import cluster
from curvedesign_jax._sweep.folder import Folder
from curvedesign_jax._sweep.job import frozen_job, make_job

from .helpers import HERE, make, python, refused

TABLE = {"a.ed50": [0.1, 0.2, 0.3]}
STORED = HERE / "format_1"


def claim(problem, folder):
    return Folder.claim(folder, *make_job(problem, TABLE, None, None, 1e-6), lambda: 2)


def test_one_of_two_sweeps_that_start_together_gets_the_folder(problem, tmp_path):
    together = threading.Barrier(2, timeout=60)

    def attempt(study, folder):
        together.wait()
        try:
            return bool(claim(study, folder))
        except cd.CurveDesignError:
            return False

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for trial in range(20):
            rivals = pool.map(attempt, [problem, make({"sigma": 3})], [tmp_path / f"{trial}"] * 2)
            assert sorted(rivals) == [False, True]
        assert all(pool.map(attempt, [problem] * 2, [tmp_path / "one sweep"] * 2))


def test_a_chunk_of_another_sweep_is_never_taken_or_left(problem, tmp_path):
    own, other = tmp_path / "own", tmp_path / "other"
    right = cd.sweep(problem, TABLE, folder=own, chunk_size=2)
    cd.sweep(make({"sigma": 3}), TABLE, folder=other, chunk_size=2)
    shutil.copy(other / "chunk-00000000.parquet", own)
    with refused("chunk 0 is damaged"):
        cd.read_sweep(own)
    assert cd.sweep(problem, TABLE, folder=own, chunk_size=2).equals(right)

    still_running = claim(problem, own)
    chunk = still_running.read(0)
    shutil.rmtree(own)
    claim(make({"sigma": 3}), own)
    with refused("given to another sweep"):
        still_running.write(0, chunk)
    assert not list(own.glob("chunk*"))


def test_a_file_managers_litter_does_not_close_a_folder(problem, tmp_path):
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    assert cd.sweep(problem, TABLE, folder=tmp_path).equals(cd.read_sweep(tmp_path))


def test_written_files_follow_the_umask(problem, solution, tmp_path):
    before = os.umask(0o027)
    try:
        solution.to_csv(tmp_path / "plan.csv")
        cd.sweep(problem, TABLE, folder=tmp_path / "sweep")
    finally:
        os.umask(before)
    assert {x.stat().st_mode & 0o777 for x in tmp_path.rglob("*") if x.is_file()} == {0o640}


def test_a_stored_result_may_have_a_byte_order_mark(tmp_path):
    text = (STORED / "result.json").read_text()
    (tmp_path / "result.json").write_text(text, "utf-8-sig")
    assert cd.load(tmp_path / "result.json").to_dict() == json.loads(text)["study"]


def test_pruning_the_cache_leaves_the_users_files(tmp_path, monkeypatch):
    names = {"thesis.partial", "notes.executable", ".draft.partial"}
    for name in (*names, "0" * 64 + ".executable"):
        (tmp_path / name).write_text("text")
        os.utime(tmp_path / name, (1e9, 1e9))
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    cache._evict(tmp_path)
    assert {each.name for each in tmp_path.iterdir()} == names


def test_a_workers_proof_tells_models_apart_where_the_rows_hide_their_values():
    def job(power):
        def mean(t, p):
            return p["a"] + p["b"] * t ** (power * p["c"])

        group = cd.Group(cd.Model(mean, {"a": 0, "b": 0, "c": 1}, known=["c"]))
        problem = cd.Problem([group, group], space=(0, 1), region=(1, 2))
        return frozen_job(make_job(problem, {"group1.c": [1.0, 1.5]}, None, None, 1e-6)[0])

    proof = cluster._proof(job(1))
    assert proof.holds(job(1))
    assert not proof.holds(job(2))


def test_a_cluster_without_workers_warns_and_then_gives_up(problem, monkeypatch):
    class Idle:
        status = "running"

        def get_executor(self, pure):
            return None

        def nthreads(self):
            return {}

    pool = cluster.Cluster(Idle(), make_job(problem, TABLE, None, None, 1e-6)[0])
    monkeypatch.setattr(cluster, "_RECOUNT", 0)
    monkeypatch.setattr(cluster, "_QUIET_WAIT", 0)
    with pytest.warns(UserWarning, match="no workers"):
        pool.threads()
    monkeypatch.setattr(cluster, "_LONGEST_WAIT", 0)
    with refused("no workers"):
        pool.threads()


FORKED = """
import os, warnings, curvedesign_jax as cd
warnings.simplefilter("ignore")
model = cd.models.emax(0, 1, 1)
model(1.0)
if os.fork():
    os.wait()
else:
    try:
        model(2.0)
    except cd.CurveDesignError as error:
        print(error, flush=True)
    os._exit(0)
"""


def test_a_forked_process_is_told_to_spawn():
    assert '"spawn"' in python(FORKED)


OWN_JIT = """
import jax, numpy as np
traces = []
own = jax.jit(lambda x: traces.append(1) or 2 * x)
own(np.float32(1))
import curvedesign_jax as cd
from tests.helpers import make
own(np.float32(1))
cd.sweep(make(), {"a.ed50": np.linspace(0.1, 0.5, 20_000)})
own(np.float32(1))
print(len(traces))
"""


@pytest.mark.slow
def test_the_users_own_functions_do_not_compile_again():
    assert python(OWN_JIT) == "1\n"


def test_float64_that_is_switched_on_inside_a_derivative_is_explained():
    def scoped(ed50):
        with jax.enable_x64(True):
            group = cd.Group(cd.models.emax(0, 1, ed50.astype(jnp.float64)))
            value = cd.criterion(cd.Problem([group], space=(0, 1)), cd.Design([0, 0.2, 1]))
            return value.astype(jnp.float32)

    with refused("jax_enable_x64"):
        jax.jit(jax.grad(lambda x: scoped(2 * x)))(np.float32(0.1))
