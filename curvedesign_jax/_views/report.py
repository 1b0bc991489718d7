"""A result as one HTML page, for people who run no Python."""

import html
import math
import platform
import re
from importlib import metadata, resources
from typing import Any

from .._analysis.results.analysis import Analysis
from .._formats.output.display import cell, html_table
from .._formats.output.writing import write_text
from .._planning.certify import certify
from .._planning.evaluate import Evaluation
from .._planning.rounding import ExactDesign
from .._planning.schedule import arm_in_words
from .._planning.solution import Solution
from .._problem.design import Design
from .._problem.problem import Problem, names_of, rebuilt
from .._problem.study_writer import FORMAT, describe
from .._runtime.errors import CurveDesignError, brief
from .._runtime.values import replace
from .._simulation.large_sample_size import LargeSampleSize
from .._simulation.result import Simulation
from .._simulation.simulated_design import SimulatedDesign
from .._version import __version__
from . import analysis_plots as plots
from . import sections
from .analysis_sections import analysis_report_sections, analysis_title
from .sections import Section, figure

_SPELLED_OUT = 8


def _instruction(problem: Problem, rows: list[dict[str, Any]]) -> str:
    """The table of doses as a sentence."""
    sizes = []
    lists = []
    names = names_of(problem)
    if len(names) > _SPELLED_OUT:
        return f"Give the {len(names)} groups their doses as in the table."
    for name in names:
        own = [
            row
            for row in rows
            if row["group"] == name and row.get("subjects", row["weight"]) >= 5e-4
        ]
        counted = "subjects" in rows[0]
        size = (
            f"{sum(row['subjects'] for row in own)}"
            if counted
            else f"{sum(row['share of all'] for row in own):.0%} of the"
        )
        doses = [
            (f"{row['subjects']}" if counted else f"{100 * row['weight']:.3g}%")
            + (
                f" at {arm_in_words(problem, row)}"
                if "arm" in row
                else f" at dose {row['dose'].brief}"
            )
            for row in own
        ]
        sizes.append(f"{name} {size if own else 'no new'} subjects")
        lists.append(doses)
    if max(map(len, lists)) > _SPELLED_OUT:
        return f"Give {', '.join(sizes)}, at the doses in the table."
    separator = "; " if "arm" in rows[0] else ", "
    return " ".join(
        f"Give {size}: {separator.join(doses)}." if doses else f"Give {size}."
        for size, doses in zip(sizes, lists, strict=True)
    )


def _about_designs(
    problem: Problem,
    designs: Any,
    bound: float,
    others: dict[str, Any],
    figures: list[tuple[str, str]],
    rounded: ExactDesign | None = None,
    **settings: Any,
) -> list[Section]:
    certificate = certify(problem, designs)
    how = "Save this as a .json file, and give it to the curvedesign command as the study."
    lines = [how]
    if settings:
        given = (f"{key} = {value}" for key, value in settings.items() if value is not None)
        lines.append(f"Settings: {', '.join(given)}.")
    whole = designs._presented().exact if isinstance(designs, Solution) else None
    held = problem if rounded is None else _holding(problem, rounded)
    planned = designs if rounded is None else rounded
    bound = max(bound, certificate.efficiency_bound)
    return [
        sections.gain(problem, designs, 1.0 if whole is None else whole.efficiency),
        sections.proof(problem, designs, certificate, bound, whole),
        sections.wrong_guesses(held, planned),
        Section("Plots", figures=figures + sections.pictures(held, planned, others)),
        Section(
            "The study",
            lines,
            code=sections.as_json(describe(problem)),
        ),
    ]


def _holding(problem: Problem, result: Any) -> Problem:
    """The problem with its allocation and fixed designs as whole subjects have made them."""
    groups = [
        g if g.design is None else replace(g, design=Design(d.points, d.weights))
        for g, d in zip(problem.groups, result.designs, strict=True)
    ]
    allocation = problem.allocation if isinstance(problem.allocation, str) else result.allocation
    same = [d.points.tolist() + d.weights.tolist() for d in result.designs]
    return rebuilt(
        problem,
        groups=groups,
        allocation=allocation,
        common_design=problem.common_design and all(each == same[0] for each in same),
    )


def _of_designs(result: Solution | ExactDesign) -> list[Section]:
    problem = result.problem
    tables = result._tables()
    bound = float(result.efficiency_bound) if isinstance(result, Solution) else 0.0
    problem = problem if isinstance(result, Solution) else _holding(problem, result)
    rounded = None
    if isinstance(result, Solution):
        # The weights of a singular optimum, or of one with other doses than its plan, say little
        # of how the subjects fare.
        shown = result._presented()
        rounded = shown.exact if shown.singular or shown.has_other_doses else None
    return [
        Section("", [_instruction(problem, tables[0]), *result._lead()], tables),
        *sections.scenarios(
            problem, result if isinstance(result, ExactDesign) else result._presented().exact
        ),
        *_about_designs(problem, result, bound, {}, [], rounded),
    ]


def _of_simulated_design(result: SimulatedDesign) -> list[Section]:
    problem = _holding(result.design.problem, result.design)
    tables = result._tables()
    settings = f"Settings: band = {result.band}, seed = {result.seed}."
    return [
        Section("", [_instruction(problem, tables[0]), *result._lead()], tables),
        Section("Plots", figures=sections.pictures(problem, result.design, {})[:1]),
        Section("The study", [settings], code=sections.as_json(describe(result.design.problem))),
    ]


def _of_evaluation(result: Evaluation) -> list[Section]:
    optimum = result.optimum
    bound = result.efficiency * float(optimum.efficiency_bound)
    return [
        Section("", [" ".join(result._lead())], result._tables()),
        *_about_designs(optimum.problem, result, bound, {"optimal": optimum}, []),
    ]


def _of_simulation(result: Simulation) -> list[Section]:
    bands = figure(
        "The mean confidence band of the simulated trials.", plots.simulated_bands, result
    )
    settings = {
        key: getattr(result, key)
        for key in ("trials", "replicates", "margin", "alpha", "seed", "band")
    }
    problem = _holding(result.design.problem, result.design)
    tables = result._tables()
    first = [
        Section("", result._lead(), [tables[1], tables[0], *tables[2:]]),
        *sections.scenarios(problem, None),
    ]
    if not math.isfinite(result.design.value):
        return [*first, Section("Plots", figures=[bands])]
    return [*first, *_about_designs(problem, result.design, 0.0, {}, [bands], **settings)]


def _title(kind: str, result: Any) -> str:
    names = list(
        dict.fromkeys(row["group"] for rows in result._tables() for row in rows if "group" in row)
    )
    if isinstance(result, (Solution, ExactDesign)):
        # A group that gets no new subjects is compared too, and has no row.
        names = list(names_of(result.problem))
    if len(names) == 1:
        return f"{kind} for {names[0]}"
    if len(names) > 4:
        return f"{kind} comparing {len(names)} groups"
    listed = f"{', '.join(names[:-1])} {'with' if len(names) == 2 else 'and'} {names[-1]}"
    return f"{kind} comparing {listed}"


_KINDS: dict[type, tuple[str, Any]] = {
    Solution: ("Design", _of_designs),
    ExactDesign: ("Design", _of_designs),
    LargeSampleSize: ("Design", _of_designs),
    SimulatedDesign: ("Design", _of_simulated_design),
    Evaluation: ("Evaluation of a design", _of_evaluation),
    Simulation: ("Simulation of a trial", _of_simulation),
    Analysis: ("Analysis", analysis_report_sections),
}


def _with_code(text: str) -> str:
    """Escaped text, with what stands between backticks set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(text))


def report(
    result: Solution | ExactDesign | SimulatedDesign | Evaluation | Simulation | Analysis, path: Any
) -> None:
    """Write a result as one HTML page, which loads nothing from outside and prints well.

    The page gives the answer in words, with its tables and plots, and the versions that made it.

    Args:
        result: The result of `solve`, `round_design`, `exact_design`, `simulated_design`,
            `evaluate`, `simulate` or `analyze`.
        path: The file to write. An existing file is replaced.

    Returns:
        None.

    Raises:
        CurveDesignError: If `result` is of another type, or the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1), n=120)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = pathlib.Path(folder, "design.html")
        ...     cd.report(cd.solve(problem), page)
        ...     "Design comparing a with b" in page.read_text(encoding="utf-8")
        True
    """
    import jinja2

    if type(result) not in _KINDS:
        raise CurveDesignError(
            "report takes the result of solve, exact_design, simulated_design, evaluate, "
            f"simulate or analyze, not {brief(result)}."
        )
    kind, build = _KINDS[type(result)]
    parts = [
        part._replace(paragraphs=[cell(text) for text in part.paragraphs]) for part in build(result)
    ]
    versions = [
        f"curvedesign_jax {__version__}",
        *(f"{name} {metadata.version(name)}" for name in ("jax", "numpy")),
        f"Python {platform.python_version()}",
    ]
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    title = cell(_title(analysis_title(result) if isinstance(result, Analysis) else kind, result))
    write_text(
        template.render(
            title=title,
            sections=parts,
            table=html_table,
            with_code=_with_code,
            format=FORMAT,
            versions=f"Made with {', '.join(versions)}.",
        ),
        path,
    )
