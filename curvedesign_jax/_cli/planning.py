"""The subcommands `example`, `design` and `evaluate`."""

import json as json_format
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError, unknown
from .options import (
    Designs,
    Json,
    OptionalWhole,
    Report,
    Subjects,
    Whole,
    examples,
    load_study,
)
from .session import check_outputs, rendered, working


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
    texts = {key: each.read_text("utf-8") for key, each in examples().items()}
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
            json_format.dumps(load_study(Path(name.removesuffix(".toml"))).to_dict(), indent=2)
            if json
            else text.rstrip()
        )
    elif output.exists():
        raise CurveDesignError(f"{output} exists, and may hold your own work. Choose another name.")
    else:
        from .._formats.output.writing import write_text

        write_text(text, output)


def design(
    study: Path,
    *,
    n: Subjects = None,
    exact: bool = False,
    simulated: bool = False,
    band: str | None = None,
    candidates: str | None = None,
    method: str = "swarm",
    seed: Whole = 0,
    tolerance: float = 1e-6,
    mesh: OptionalWhole = None,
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
        candidates: For --simulated, the shapes over which the trial will be analysed.
        method: swarm or newton.
        seed: The seed of the simulation, or of the swarm. With 0 the swarm runs only if needed.
        tolerance: The efficiency that may be left unproven.
        mesh: The cells on which peaks are sought, for a model with a very narrow feature.
        csv: Write the table of doses here.
    """
    check_outputs([csv, report], [study])
    if (simulated and exact) or ((band or candidates) and not simulated):
        raise CurveDesignError(
            "--band goes with --simulated, as --candidates does, and --exact without it. Remove "
            "one."
        )
    if simulated:
        with working(None, quick=False):
            found = cd.simulated_design(
                load_study(study, n),
                band=band or "likelihood",
                seed=seed,
                progress=True,
                candidates=candidates,
            )
            text = rendered(found, json, report, csv)
        print(text)
        return 0
    with working("Compiling and solving", quick=True):
        problem = load_study(study, n)
        solution = cd.solve(problem, method, key=seed or None, tolerance=tolerance, mesh=mesh)
        extra: dict[str, Any] = {"warnings": solution.warnings}
        if problem.n is not None and not exact:
            # A solution shows its weights whatever n is. The command refuses too small an n.
            rounded = solution._presented().exact or cd.round_design(problem, solution)
            extra["expected_width"] = rounded.to_dict()["expected_width"]
        if exact:
            improved = cd.exact_design(problem, solution=solution)
            table = rendered(improved, False, report, csv)
            if json:
                text = rendered(solution, json, None, exact=improved.to_dict(), **extra)
            else:
                from .._formats.output.display import cell

                lines = [solution._proof(before_rounding=True), *solution._presented().singular]
                text = "\n".join([*map(cell, lines), f"After exchanging subjects: {table}"])
        else:
            text = rendered(solution, json, report, csv, **extra)
    print(text)
    return int(not solution.certified)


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

        problem, given, allocation = own_designs(load_study(study, n), designs)
        result = cd.evaluate(problem, given, allocation=allocation)
        text = rendered(result, json, report, csv)
    print(text)
    return int(not result.optimum.certified)
