import json
import os
import signal
import subprocess
import time

import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli import run
from curvedesign_jax._runtime.cache import private_folder

from .helpers import COMMAND, FAULTS, OPTIMUM, SAME_VALUE
from .test_inference import trial


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CURVEDESIGN_CACHE", "off")

    def call(line, code=0):
        found, printed = run(line.split()), capsys.readouterr()
        assert found == code, printed.err
        return (
            printed.err
            if code == 2
            else json.loads(printed.out)
            if "--json" in line
            else printed.out
        )

    return call


def test_every_example_is_written_out_and_loads(command):
    names = [line.split()[0] for line in command("example").splitlines()]
    assert len(names) >= 5
    for name in names:
        command(f"example {name} -o {name}.toml")
        assert len(cd.load(f"{name}.toml").groups) >= 2
    assert "exists" in command(f"example {name} -o {name}.toml", 2)


def test_design_then_evaluate(command, tmp_path):
    found = command("design emax_exponential --json --csv doses.csv")
    assert (found["format"], found["status"], found["value"]) == (
        1,
        "optimal",
        pytest.approx(OPTIMUM),
    )
    assert pd.read_csv("doses.csv")["subjects"].sum() == 200
    (tmp_path / "result.json").write_text(json.dumps(found))
    assert command("evaluate result.json --designs result.json --json")[
        "efficiency"
    ] == pytest.approx(1, rel=SAME_VALUE)
    assert command("evaluate result.json --designs doses.csv --json")[
        "efficiency"
    ] == pytest.approx(found["rounded_efficiency"], rel=SAME_VALUE)
    assert "Efficiency: 58.97%" in command("evaluate own_design")
    assert "Not certified" in command(
        "design emax_exponential --method newton --tolerance 1e-16", 1
    )


def test_sweep_reads_a_table_and_writes_both_formats(command, tmp_path):
    (tmp_path / "table.csv").write_text("Weekly.ED50\n0.2\nNA\n")
    assert command("sweep emax_exponential --table table.csv -o out.parquet --json", 1)[
        "statuses"
    ] == {"optimal": 1, "invalid": 1}
    command("sweep emax_exponential --grid weekly.ed50=0.2,0.3 -o out.csv")
    assert pd.read_parquet("out.parquet")["value"][0] == pytest.approx(OPTIMUM)
    assert json.loads(pd.read_csv("out.csv")["weekly.points"][0]) == pytest.approx(
        [0, 0.146389, 1], abs=1e-6
    )


@pytest.mark.slow
def test_analyze_gives_a_study_to_simulate(command):
    trial().to_csv("data.csv", sep=";", decimal=",")
    line = (
        "analyze data.csv --group ARM --dose dose --response y --models linear --margin 0.5 "
        "--replicates 99"
    )
    found = command(f"{line} --json --next-study next.json")
    assert [(each["name"], list(each["parameters"])) for each in found["fits"]] == [
        (name, ["e0", "slope"]) for name in "ab"
    ]
    assert found["max_difference"] < found["smallest_margin"] < 0.5
    assert command(line).startswith(
        "The data show that the curves are similar within a margin of 0.5"
    )
    assert (
        0.85
        < command("simulate next.json -n 100 --trials 100 --replicates 39 --json")["coverage"]
        <= 1
    )


@pytest.mark.slow
def test_a_plate_is_analysed_and_the_next_one_planned(command):
    found = command(
        f"analyze {FAULTS / 'lab_wide.csv'} --dose dose --models sigmoid_emax --target potency "
        "--levels 0.5,0.9 --pooled --margin 100 --replicates 99 --next-study next.json --json"
    )
    assert [each["level"] for each in found["comparisons"]] == [0.5, 0.9]
    planned = command("design next.json -n 48 --json")
    assert (planned["status"], planned["study"]["target"]) == ("optimal", "potency")
    assert (planned["study"]["scale"], planned["study"]["levels"]) == ("log", [0.5, 0.9])
    assert planned["expected_width"] > 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design missing.toml", "Cannot read missing.toml"),
        ("design .", "Cannot read"),
        ("design study.toml --n many", "--n"),
        ("design study.toml --method simplex", "Unknown method"),
        ("design study.toml --report study.toml", "is an input"),
        ("design study.toml --csv no/such/folder.csv", "Cannot write"),
        ("evaluate study.toml", "no design to score"),
        ("sweep study.toml --grid weekly.ed50=1:x:3", "--grid"),
        ("simulate study.toml --power 0.8", "needs the margin"),
        ("sweep study.toml --grid p=1,2 --folder . -o all.csv", "inside the sweep's folder"),
        ("design study.toml --band wald", "--band goes with --simulated"),
        ("design study.toml --n 4", "n = 4"),
        ("example emx", "Unknown example"),
    ],
)
def test_bad_input_exits_with_two_and_loses_nothing(command, tmp_path, line, message):
    command("example emax_exponential -o study.toml")
    before = (tmp_path / "study.toml").read_bytes()
    assert message in command(line, 2)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.slow
def test_a_warm_or_damaged_cache_gives_the_same_answer(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["CURVEDESIGN_CACHE"] = str(tmp_path / "cache")

    def design():
        done = subprocess.run(
            [*COMMAND, "design", "extrapolation", "--method", "newton"],
            env=environment,
            capture_output=True,
        )
        return done.returncode, done.stdout, done.stderr

    first = design()
    damaged, *kept = sorted((tmp_path / "cache").iterdir(), key=lambda file: file.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-9] + b"123456789")
    stamps = [file.stat().st_mtime_ns for file in kept]
    assert design() == first == (0, first[1], b"")
    assert [file.stat().st_mtime_ns for file in kept] == stamps != []


def test_a_cache_that_others_can_write_or_nobody_can_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("CURVEDESIGN_CACHE", str(tmp_path))
    assert private_folder() == tmp_path
    tmp_path.chmod(0o777)
    assert private_folder() is None
    monkeypatch.setenv("CURVEDESIGN_CACHE", os.devnull + "/cache")
    assert private_folder() is None


def test_a_closed_pipe_and_ctrl_c_leave_no_traceback(tmp_path):
    read, write = os.pipe()
    os.close(read)
    closed = subprocess.run([*COMMAND, "example"], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (closed.returncode, closed.stderr) == (141, b"")
    arguments = [
        "sweep",
        "emax_exponential",
        "--grid",
        "weekly.ed50=0.1:1:9999",
        "--folder",
        tmp_path,
    ]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE) as process:
        while not (tmp_path / "_sweep.json").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (
            b"curvedesign: interrupted.\n",
            130,
        )


@pytest.mark.slow
@pytest.mark.parametrize("example", ["two_formulations", "two_drugs"])
def test_a_schedule_of_arms_is_reported_and_read_back(command, tmp_path, example):
    command(f"design {example} --csv plan.csv --report plan.html")
    assert "The arms of each group" in (tmp_path / "plan.html").read_text()
    assert command(f"evaluate {example} --designs plan.csv --json")["efficiency"] > 0.98
