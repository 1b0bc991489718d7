"""The subcommands. They import the library when they run, so that help comes at once."""

import collections
import contextlib
import json as json_format
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError, unknown
from .session import check_outputs, rendered, working

app = App(
    name="curvedesign",
    help=(
        "Certified optimal designs for comparing two curves. Exit codes: 0 done, 1 not "
        "certified, 2 bad input."
    ),
    version=cd.__version__,
    default_parameter=Parameter(negative=()),
)
Json = Annotated[bool, Parameter(help="Print the result as JSON, and nothing else.")]
Report = Annotated[Path | None, Parameter(help="Write a self-contained HTML page here.")]
Limits = Annotated[
    list[str] | None,
    Parameter(help="A parameter's limits in the fit, like ed50=0.004,6. May be repeated."),
]
Subjects = Annotated[
    int | None,
    Parameter(name=["--n", "-n"], help="The new subjects in all, in place of the study's n."),
]
Designs = Annotated[
    Path | None,
    Parameter(help="The --json output of design, or a table with group, dose and subjects."),
]


def _examples() -> dict[str, Any]:
    folder = resources.files("curvedesign_jax") / "examples"
    return {
        each.name.removesuffix(".toml"): each
        for each in sorted(folder.iterdir(), key=lambda each: each.name)
    }


def _study(path: Path, n: int | None = None) -> Any:
    """The problem in a file; or a shipped example, by its name."""
    from .._planning.rounding import with_subjects

    problem = cd.load(path if path.exists() else _examples().get(str(path), path))
    return problem if n is None else with_subjects(problem, n)


@app.command
def example(
    name: str | None = None,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    *,
    json: Json = False,
) -> None:
    """List the example studies, or print one.

    Args:
        name: The example to print.
        output: Write it to this new file instead.
    """
    texts = {key: each.read_text("utf-8") for key, each in _examples().items()}
    if name is None:
        titles = {key: text.splitlines()[0].removeprefix("# ") for key, text in texts.items()}
        print(
            json_format.dumps(titles, indent=2)
            if json
            else "\n".join(f"{key:<18}{title}" for key, title in titles.items())
        )
        return
    if (text := texts.get(name.removesuffix(".toml"))) is None:
        raise unknown("example", name, texts)
    if output is None:
        print(
            json_format.dumps(_study(Path(name.removesuffix(".toml"))).to_dict(), indent=2)
            if json
            else text.rstrip()
        )
    elif output.exists():
        raise CurveDesignError(f"{output} exists, and may hold your own work. Choose another name.")
    else:
        from .._formats.output import write_text

        write_text(text, output)


@app.command
def design(
    study: Path,
    *,
    n: Subjects = None,
    exact: bool = False,
    method: str = "swarm",
    seed: int = 0,
    tolerance: float = 1e-6,
    mesh: int | None = None,
    json: Json = False,
    csv: Path | None = None,
    report: Report = None,
) -> int:
    """Find the optimal designs, with a proof.

    Args:
        study: A study file, or the name of an example.
        exact: Also improve the rounded design by exchanging subjects.
        method: swarm or newton.
        seed: The seed of the swarm.
        tolerance: The efficiency that may be left unproven.
        mesh: The cells on which peaks are sought, for a model with a very narrow feature.
        csv: Write the table of doses here.
    """
    check_outputs([csv, report], [study])
    with working("Compiling and solving", quick=True):
        problem = _study(study, n)
        solution = cd.solve(problem, method, key=seed, tolerance=tolerance, mesh=mesh)
        if exact:
            improved = cd.exact_design(problem, solution=solution)
            table = rendered(improved, False, report, csv)
            text = rendered(solution, json, None, exact=improved.to_dict()) + (
                "" if json else f"\n\nAfter exchanging subjects: {table}"
            )
        else:
            text = rendered(solution, json, report, csv)
    print(text)
    return int(not solution.certified)


@app.command
def evaluate(
    study: Path,
    *,
    designs: Designs = None,
    n: Subjects = None,
    json: Json = False,
    csv: Path | None = None,
    report: Report = None,
) -> int:
    """Score your own designs against the optimum.

    Args:
        study: A study file. Without --designs, each group's design is scored.
        csv: Write the table of doses here.
    """
    check_outputs([csv, report], [study, designs])
    with working("Compiling and solving", quick=True):
        from .arguments import own_designs

        problem, given, allocation = own_designs(_study(study, n), designs)
        result = cd.evaluate(problem, given, allocation=allocation)
        text = rendered(result, json, report, csv)
    print(text)
    return int(not result.optimum.certified)


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client

        return Client(address, timeout=15, set_as_default=False)
    except ImportError:
        raise CurveDesignError(
            "--scheduler needs Dask. Install this package with its extra, [cluster]."
        ) from None
    except (OSError, ValueError) as error:
        raise CurveDesignError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs."
        ) from None


@app.command
def sweep(
    study: Path,
    *,
    grid: list[str] | None = None,
    table: Path | None = None,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    folder: Path | None = None,
    designs: Designs = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    tolerance: float = 1e-6,
    json: Json = False,
) -> int:
    """Solve a table of scenarios, or score given designs across them.

    Args:
        study: A study file, or the name of an example.
        grid: An axis, like a.ed50=0.1:0.8:50, a.ed50=0.01:1:50:log or p=1,2,inf. May be repeated.
        table: A file with a column for each path, in place of --grid.
        output: A .parquet or .csv file for the results. Without it or --folder, they are printed.
        folder: Keep finished chunks here. The same command resumes from them.
        scheduler: The address of a Dask scheduler to run on.
        chunk_size: The rows in a chunk.
        tolerance: The efficiency that may be left unproven.
    """
    if (grid is None) == (table is None):
        raise CurveDesignError("Give the scenarios with --grid or with --table, and not both.")
    if output is not None and output.suffix.lower() not in (".parquet", ".csv"):
        raise CurveDesignError(
            f"--output must end in .parquet or .csv, unlike {output}. For a folder, use --folder."
        )
    check_outputs([output], [study, table, designs])
    statuses: collections.Counter[str] = collections.Counter()

    def counted(chunk: Any) -> Any:
        statuses.update(chunk["status"].to_pylist())
        return chunk

    with working(None, quick=False), _cluster(scheduler) as client:
        from .._formats.design_file import read_sweep_table
        from .._sweep.sweep import print_chunks, sweep_chunks, write_chunks
        from .arguments import axes, own_designs

        problem, given, allocation = (
            (_study(study), None, None) if designs is None else own_designs(_study(study), designs)
        )
        rows = cd.grid(axes(grid)) if grid else read_sweep_table(problem, table)
        chunks = map(
            counted,
            sweep_chunks(
                problem, rows, given, allocation, folder, client, chunk_size, tolerance, None
            ),
        )
        if output is not None:
            write_chunks(chunks, output)
        elif folder is None:
            print_chunks(chunks, as_json=json)
        collections.deque(chunks, 0)
    stored = output is not None or folder is not None
    if json and stored:
        print(json_format.dumps({"format": 1, "rows": statuses.total(), "statuses": statuses}))
    else:
        print(
            ", ".join(f"{count:,} {status}" for status, count in statuses.items()),
            file=sys.stdout if stored else sys.stderr,
        )
    return int(statuses["optimal"] < statuses.total())


@app.command
def analyze(
    data: Path,
    *,
    group: str,
    dose: str,
    response: str,
    models: str | None = None,
    study: Path | None = None,
    margin: float | None = None,
    alpha: float = 0.05,
    test: str = "band",
    region: str | None = None,
    shared: str | None = None,
    limit: Limits = None,
    replicates: int = 1999,
    seed: int = 0,
    sheet: str | None = None,
    next_study: Path | None = None,
    json: Json = False,
    report: Report = None,
) -> None:
    """Fit two curves to data, and test whether they are similar.

    Args:
        data: A CSV, TSV or xlsx file with a row for each observation.
        group: The column that names the groups.
        dose: The column of doses.
        response: The column of responses.
        models: One model, two for the groups in sorted order (linear,emax), or by name
            (a=linear,b=emax).
        study: A study file to take the groups' names and models from, in place of --models.
        margin: The largest difference that counts as similar.
        alpha: The level of the tests.
        test: Which test gives the verdict: band, pointwise or bootstrap.
        region: Where to compare the curves, like 0,4.
        shared: Parameters that the curves have in common, like e0,emax.
        replicates: The size of each bootstrap.
        seed: The seed of the bootstrap.
        sheet: The sheet of a spreadsheet.
        next_study: Write a study for the next trial here, as JSON, with the estimates as guesses.
    """
    if (models is None) == (study is None):
        raise CurveDesignError(
            "Give the models with --models, like linear,emax, or with --study, and not both."
        )
    check_outputs([report, next_study], [data, study])
    with working("Fitting and resampling", quick=False):
        from .._formats.output import write_text
        from .arguments import ends, fit_limits, model_list

        result = cd.analyze(
            data,
            group=group,
            dose=dose,
            response=response,
            models=model_list(models or "") if study is None else _study(study),
            margin=margin,
            alpha=alpha,
            test=test,
            region=region and ends("--region", region),
            shared=[name.strip() for name in shared.split(",")] if shared else (),
            limits=fit_limits(limit),
            replicates=replicates,
            seed=seed,
            sheet=sheet,
        )
        if next_study is not None:
            write_text(json_format.dumps(result.to_problem().to_dict(), indent=2), next_study)
        text = rendered(result, json, report)
    print(text)


@app.command
def simulate(
    study: Path,
    *,
    n: Subjects = None,
    designs: Designs = None,
    margin: float | None = None,
    width: float | None = None,
    power: float | None = None,
    test: str | None = None,
    alpha: float = 0.05,
    trials: int = 1000,
    replicates: int = 199,
    limit: Limits = None,
    seed: int = 0,
    json: Json = False,
    report: Report = None,
) -> None:
    """Simulate a trial with the optimal or given designs, or find the smallest n for a goal.

    Args:
        study: A study file, or the name of an example.
        margin: The margin of similarity at which to find the tests' power.
        width: Find the smallest n whose band has this greatest width on average.
        power: Find the smallest n with this power.
        test: Run this test only: band, pointwise or bootstrap. For --power the default is band.
        alpha: The level of the tests.
        trials: How many trials.
        replicates: The size of the bootstrap in each.
        seed: The same seed gives the same result.
    """
    check_outputs([report], [study, designs])
    with working("Simulating", quick=False):
        from .arguments import fit_limits, own_designs

        problem, given, allocation = (
            (_study(study, n), None, None)
            if designs is None
            else own_designs(_study(study, n), designs)
        )
        options: Any = {
            "allocation": allocation,
            "margin": margin,
            "alpha": alpha,
            "trials": trials,
            "replicates": replicates,
            "limits": fit_limits(limit),
            "seed": seed,
        }
        if width is None and power is None:
            result = cd.simulate(problem, given, **options, **({"tests": [test]} if test else {}))  # type: ignore[arg-type]
        else:
            result = cd.sample_size(
                problem, given, width=width, power=power, test=test or "band", **options
            )
        text = rendered(result, json, report)
    print(
        text
        if json or (width is None and power is None)
        else f"The smallest n that reaches the goal is {result.n}.\n{text}"
    )
