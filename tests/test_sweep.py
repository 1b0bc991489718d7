import json
import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from curvedesign_jax._problem.tolerances import CERTIFIED
from curvedesign_jax._sweep.cluster import Cluster
from curvedesign_jax._sweep.job import make_job
from curvedesign_jax._sweep.schedule import run_chunks

from .helpers import COMMAND, EXAMPLE, HERE, OPTIMUM, make, refused

TABLE = {"a.ed50": np.linspace(0.05, 0.8, 600)}


@pytest.fixture(scope="module")
def unbroken(problem):
    return cd.sweep(problem, TABLE)


def test_rows_are_certified_in_order_and_true(unbroken):
    assert unbroken["a.ed50"].tolist() == TABLE["a.ed50"].tolist()
    assert (unbroken["status"] == "optimal").all()
    for _, row in unbroken[::150].iterrows():
        designs = [cd.Design(row[f"{name}.points"], row[f"{name}.weights"]) for name in "ab"]
        assert plain.criterion(plain.under(EXAMPLE, row), designs) == pytest.approx(
            row["value"], rel=1e-7
        )


def test_a_row_does_not_depend_on_its_chunk(problem, unbroken):
    pd.testing.assert_frame_equal(
        cd.sweep(problem, TABLE, chunk_size=77), unbroken, check_exact=True
    )


def test_every_row_has_its_own_status(problem):
    table = {
        "a.ed50": [0.2, -0.31, np.nan, 0.2, 0.3],
        "a.emax": [1, 1, 1, 0, 1],
        "p": ["inf"] * 4 + [2],
        "allocation": [0.5] * 4 + [0.3],
    }
    found = cd.sweep(problem, table)
    assert found["status"].tolist() == ["optimal", "invalid", "invalid", "singular", "optimal"]
    assert found["value"].isna().tolist() == [False, True, True, True, False]
    last = make({"parameters": {"e0": 0, "emax": 1, "ed50": 0.3}}, p=2, allocation=[0.3, 0.7])
    assert found["value"][4] == pytest.approx(cd.solve(last, "newton").value)


@pytest.mark.parametrize("huge", [np.finfo(float).max, -np.finfo(float).max, 1e200, 1e20])
def test_one_huge_number_spoils_only_its_own_row(problem, unbroken, huge):
    found = cd.sweep(problem, {"a.ed50": np.append(TABLE["a.ed50"], huge)})[:-1]
    assert (found["status"] == "optimal").all()
    assert found["value"].to_numpy() == pytest.approx(unbroken["value"].to_numpy(), rel=CERTIFIED)


def test_one_design_is_scored_across_rows(problem, solution):
    found = cd.sweep(problem, {"a.ed50": [0.2, 0.6]}, designs=solution)
    truth = plain.criterion(plain.under(EXAMPLE, {"a.ed50": 0.6}), solution.designs)
    assert found["efficiency"].tolist() == pytest.approx([1, found["optimal_value"][1] / truth])


def test_bad_tables_are_refused(problem):
    with refused("Did you mean 'a.ed50'"):
        cd.sweep(problem, {"a.ed5": [1]})
    with refused("use grid"):
        cd.sweep(problem, {"a.ed50": [1], "p": [1, 2]})


@pytest.mark.slow
def test_a_killed_sweep_resumes_without_losing_a_chunk(problem, unbroken, tmp_path):
    study, folder = tmp_path / "study.json", tmp_path / "folder"
    study.write_text(json.dumps(problem.to_dict()))
    arguments = [
        "sweep",
        study,
        "--grid",
        "a.ed50=0.05:0.8:600",
        "--folder",
        folder,
        "--chunk-size",
        "10",
    ]
    with subprocess.Popen([*COMMAND, *arguments]) as process:
        while len(list(folder.glob("chunk-*"))) < 3 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    damaged, *finished = sorted(folder.glob("chunk-*"))
    assert 2 <= len(finished) < 59
    damaged.write_bytes(damaged.read_bytes()[:100])
    stamps = [file.stat().st_mtime_ns for file in finished]
    with refused("unfinished"):
        cd.read_sweep(folder)
    pd.testing.assert_frame_equal(
        cd.sweep(problem, TABLE, folder=folder), unbroken, check_exact=True
    )
    assert [file.stat().st_mtime_ns for file in finished] == stamps
    assert pd.read_parquet(folder)["value"].equals(unbroken["value"])
    with refused("another sweep, which differs in study"):
        cd.sweep(make({"sigma": 2}), TABLE, folder=folder)
    with refused("not a sweep's folder"):
        cd.sweep(problem, TABLE, folder=tmp_path)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(problem, unbroken, tmp_path):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_port": 0,
        "silence_logs": 50,
    }
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            worker_dashboard_address="127.0.0.1:0",
            local_directory=tmp_path / "dask",
            **local,
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, folder, done = next(iter(client.run(os.getpid).values())), tmp_path / "folder", []

        def kill_midway():
            deadline = time.monotonic() + 200
            while len(list(folder.glob("chunk-*"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, 9)
            done.append(len(list(folder.glob("chunk-*"))))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        found = cd.sweep(problem, TABLE, client=client, folder=folder, chunk_size=10)
        killer.join()
        line = f"sweep emax_exponential --grid weekly.ed50=0.2,0.3 -o {tmp_path}/out.csv"
        address = cluster.scheduler_address
        subprocess.run([*COMMAND, *line.split(), "--scheduler", address], check=True, timeout=200)
    assert pd.read_csv(tmp_path / "out.csv")["value"][0] == pytest.approx(OPTIMUM)
    assert done[0] < 60
    pd.testing.assert_frame_equal(found, unbroken, check_exact=True)


@pytest.mark.slow
def test_a_folder_refuses_a_function_that_differs_only_in_the_rows(tmp_path):
    def sweep(power):
        def mean(t, p):
            return p["emax"] * t ** p["hill"] / (p["ed50"] ** power(p) + t ** p["hill"])

        model = cd.Model(mean, {"emax": 1, "ed50": 0.2, "hill": 1}, known=["hill"])
        problem = cd.Problem([cd.Group(model, name="a")], doses=[0.1, 0.2, 0.5, 1])
        return cd.sweep(problem, {"a.hill": [2, 3]}, folder=tmp_path)

    assert sweep(lambda p: 1)["value"].equals(sweep(lambda p: 1)["value"])
    with refused("differs in functions"):
        sweep(lambda p: p["hill"])


def test_any_damage_to_a_chunks_footer_is_found_or_harmless(tmp_path):
    folder = shutil.copytree(HERE / "format_1" / "sweep", tmp_path / "sweep")
    whole, file = cd.read_sweep(folder), folder / "chunk-00000000.parquet"
    content, found = file.read_bytes(), 0
    for place in range(
        len(content) - 8 - int.from_bytes(content[-8:-4], "little"), len(content), 13
    ):
        file.write_bytes(content[:place] + bytes([content[place] ^ 0xA5]) + content[place + 1 :])
        try:
            pd.testing.assert_frame_equal(cd.read_sweep(folder), whole)
        except cd.CurveDesignError:
            found += 1
    assert found > 20


ON_WORKERS = """
import equinox as eqx, jax.numpy as jnp, numpy as np, sys
from distributed import Client, LocalCluster
import curvedesign_jax as cd

class Rising(eqx.Module):
    slope: float = 0.0

    def __call__(self, t):
        return 1 + self.slope * t

SHIFT = np.array([0.1])

def line(t, p):
    return p["a"] + p["b"] * (t + jnp.asarray(SHIFT)[0])

def by_process(t, p):
    return p["a"] + p["b"] * t ** (1 + len(getattr(sys, "client_only", "")))

if __name__ == "__main__":
    def sweep(mean, **options):
        group = cd.Group(cd.Model(mean, {"a": 0, "b": 1}), variance=Rising(3.0))
        problem = cd.Problem((group, group), space=(0, 1))
        return cd.sweep(problem, {"group1.b": np.arange(1.0, 25)}, **options)

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        with Client(cluster) as client:
            print(*sweep(line, client=client)["value"].agg(["min", "max"]).round(5))
            sys.client_only = "x"
            try:
                sweep(by_process, client=client)
            except cd.CurveDesignError as error:
                print(error)
"""


@pytest.mark.slow
def test_workers_solve_a_scripts_problem_or_say_that_they_have_another(tmp_path):
    (tmp_path / "script.py").write_text(ON_WORKERS)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.stdout.startswith("20.0 20.0\nA Dask worker does not have the same"), done.stderr


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_late_workers_get_work_and_a_lost_scheduler_is_one_clear_error(problem, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    local |= {"processes": False, "protocol": "tcp://", "threads_per_worker": 4}
    job, rows = make_job(problem, TABLE, None, None, 1e-6)
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        pool = Cluster(client, job)
        assert pool.threads() == 1
        cluster.scale(2)
        client.wait_for_workers(2)
        time.sleep(1.1)
        assert pool.threads() == 8
        chunks = run_chunks(job, enumerate(np.split(rows[:], 60)), client)
        next(chunks)
        client.shutdown()
        with refused("scheduler or its workers were lost"):
            list(chunks)
