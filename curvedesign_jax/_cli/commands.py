"""The subcommands. They import the library when they run, so that help comes at once."""

import collections
import contextlib
import json as json_format
import logging
import sys
from collections.abc import Iterator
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
        "Certified optimal designs for comparing curves, and their analysis. Exit codes: 0 done, "
        "1 not "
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


MayBeLeftOut = Annotated[str, Parameter(required=False)]
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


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
    simulated: bool = False,
    band: str | None = None,
    method: str = "swarm",
    seed: int | None = None,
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
        simulated: Find the design with the narrowest band at this n, by simulation. No proof.
        band: For --simulated, the band that the analysis will use: likelihood or wald.
        method: swarm or newton.
        seed: The seed of the swarm, which then always runs; or that of the simulation.
        tolerance: The efficiency that may be left unproven.
        mesh: The cells on which peaks are sought, for a model with a very narrow feature.
        csv: Write the table of doses here.
    """
    check_outputs([csv, report], [study])
    if (simulated and exact) or (band and not simulated):
        raise CurveDesignError("--band goes with --simulated, and --exact without it. Remove one.")
    if simulated:
        with working(None, quick=False):
            found = cd.simulated_design(
                _study(study, n), band=band or "likelihood", seed=seed or 0, progress=True
            )
            text = rendered(found, json, report, csv)
        print(text)
        return 0
    with working("Compiling and solving", quick=True):
        problem = _study(study, n)
        solution = cd.solve(problem, method, key=seed, tolerance=tolerance, mesh=mesh)
        extra: dict[str, Any] = {"warnings": solution.warnings}
        if problem.n is not None and not exact:
            # A solution shows its weights whatever n is. The command refuses one that it cannot
            # round to.
            rounded = solution._presented().exact or cd.round_design(problem, solution)
            extra["expected_width"] = rounded.to_dict()["expected_width"]
        if exact:
            improved = cd.exact_design(problem, solution=solution)
            table = rendered(improved, False, report, csv)
            text = rendered(solution, json, None, exact=improved.to_dict(), **extra)
            text += "" if json else f"\n\nAfter exchanging subjects: {table}"
        else:
            text = rendered(solution, json, report, csv, **extra)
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


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        # Dask logs a traceback for each lost connection, which the one error says better.
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
        client = Client(address, timeout=15, set_as_default=False)
    except ImportError:
        raise CurveDesignError(
            "--scheduler needs Dask. Install this package with its extra, [cluster]."
        ) from None
    except (OSError, ValueError) as error:
        raise CurveDesignError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs."
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=2)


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
    if (
        output is not None
        and folder is not None
        and output.resolve().is_relative_to(folder.resolve())
    ):
        raise CurveDesignError(
            f"{output} is inside the sweep's folder, where it would be read as more rows. Write it "
            "elsewhere."
        )
    check_outputs([output], [study, table, designs])
    statuses: collections.Counter[str] = collections.Counter()

    def counted(chunk: Any) -> Any:
        statuses.update(chunk["status"].to_pylist())
        return chunk

    with working(None, quick=False), _cluster(scheduler) as client:
        from .._sweep.sweep import print_chunks, sweep_chunks, write_chunks
        from .._sweep.table import table_in
        from .arguments import axes, own_designs

        problem, given, allocation = (
            (_study(study), None, None) if designs is None else own_designs(_study(study), designs)
        )
        rows = cd.grid(axes(grid)) if grid else table_in(problem, table)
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
    group: MayBeLeftOut,
    dose: str,
    response: MayBeLeftOut,
    models: str | None = None,
    study: Path | None = None,
    margin: float | None = None,
    alpha: float = 0.05,
    test: str = "band",
    region: Signed = None,
    shared: str | None = None,
    limit: Limits = None,
    replicates: int = 1999,
    seed: int = 0,
    sheet: str | None = None,
    next_study: Path | None = None,
    compare: list[str] | None = None,
    target: str | None = None,
    levels: str | None = None,
    effects: Signed = None,
    scale: str | None = None,
    reference: str | None = None,
    pooled: bool = False,
    family: str | None = None,
    total: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    n: Annotated[str | None, Parameter(name=["--n", "-n"])] = None,
    covariates: list[str] | None = None,
    band: str = "wald",
    unit: str | None = None,
    control: list[str] | None = None,
    common_control: bool = False,
    decimal: str | None = None,
    wide: str | None = None,
    json: Json = False,
    report: Report = None,
) -> None:
    """Fit a curve to each group, compare them, and test whether they are similar.

    Args:
        data: A CSV, TSV or xlsx file with a row for each observation or summary, or a wide table.
        group: The column that names the groups. Leave it out for one group or a wide table.
        dose: The column of doses.
        response: The column of responses. Leave it out for a wide table.
        models: One model, one for each group in sorted order (linear,emax), or by name
            (a=linear,b=emax).
        study: A study file to take the groups, models and comparison from, in place of --models.
        margin: The largest difference that counts as similar; for a dose target, the largest ratio.
        alpha: The level of the tests.
        test: Which test gives the verdict: band, pointwise or bootstrap.
        region: Where to compare the curves, like 0,4.
        shared: Parameters that the curves have in common, like e0,emax.
        replicates: The size of each bootstrap.
        seed: The seed of the bootstrap.
        sheet: The sheet of a spreadsheet.
        next_study: Write a study for the next trial here, as JSON, with the estimates as guesses.
        compare: reference, pairs, or a contrast like east=1,west=-1, which may be repeated.
        target: curve, potency or target_dose.
        levels: Shares of the full effect for potency, like 0.1,0.5,0.9.
        effects: Differences from the mean at dose 0 for target_dose, like 0.2,0.4.
        scale: linear or log. By default a dilution series is recognised.
        reference: The group that comes first.
        pooled: One variance for all groups, as R's drc assumes.
        family: normal, binomial or poisson.
        total: The column of trials, if a binomial response is a number of events.
        sd: The column of standard deviations, if the response is a mean.
        se: The column of standard errors, in place of --sd.
        n: The column of the numbers of observations in each mean.
        covariates: Columns that enter linearly, like age,factor(site).
        band: wald, the paper's, or likelihood, which also holds where a fit is flagged.
        unit: The unit to convert doses to, and that of any written without one.
        control: Another word for the control, as a dose or a group. May be repeated.
        common_control: The rows at dose 0 serve every group.
        decimal: point or comma, if a number like 1.000 can be read in two ways.
        wide: groups or replicates, if the columns of a wide table can be either.
    """
    if (models is None) == (study is None):
        raise CurveDesignError(
            "Give the models with --models, like linear,emax, or with --study, and not both."
        )
    check_outputs([report, next_study], [data, study])
    with working("Fitting and resampling", quick=False):
        from .._formats.output import write_text
        from .arguments import contrasts, ends, fit_limits, model_list, number_list, words

        result = cd.analyze(
            data,
            group=group or None,
            dose=dose,
            response=response or None,
            models=model_list(models or "") if study is None else _study(study),
            margin=margin,
            alpha=alpha,
            test=test,
            region=region and ends("--region", region),
            shared=words(shared),
            limits=fit_limits(limit),
            replicates=replicates,
            seed=seed,
            sheet=sheet,
            compare=contrasts(compare),
            target=target,
            levels=number_list("--levels", levels),
            effects=number_list("--effects", effects),
            scale=scale,
            reference=reference,
            pooled=pooled,
            family=family,
            total=total,
            sd=sd,
            se=se,
            n=n,
            covariates=words(",".join(covariates or ())),
            band=band,
            unit=unit,
            control=control or (),
            common_control=common_control,
            decimal=decimal,
            wide=wide,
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
    band: str = "wald",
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
        band: wald, the paper's, or likelihood.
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
            "band": band,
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
