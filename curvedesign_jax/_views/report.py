"""A result as one HTML page, for people who run no Python."""

import platform
from importlib import metadata, resources
from typing import Any

from .. import __version__, plots
from .._formats.display import FORMAT, cell, html_table
from .._formats.output import write_text
from .._inference.analysis import Analysis
from .._inference.simulation import Simulation
from .._planning.certify import certify
from .._planning.evaluate import Evaluation
from .._planning.rounding import ExactDesign
from .._planning.solution import Solution
from .._problem.design import Design
from .._problem.model import replace
from .._problem.problem import Problem, rebuilt
from .._problem.study_writer import describe
from .._runtime.errors import CurveDesignError, brief
from . import sections
from .sections import Section, figure

_SPELLED_OUT = 8


def _instruction(rows: list[dict[str, Any]]) -> str:
    """The table of doses as a sentence."""
    parts = []
    for name in dict.fromkeys(row["group"] for row in rows):
        own = [row for row in rows if row["group"] == name]
        counted = "subjects" in own[0]
        size = (
            f"{sum(row['subjects'] for row in own)}"
            if counted
            else f"{sum(row['share of all'] for row in own):.0%} of the"
        )
        doses = [
            (f"{row['subjects']}" if counted else f"{100 * row['weight']:.3g}%")
            + f" at dose {row['dose']:.4g}"
            for row in own
        ]
        listed = (
            ", ".join(doses)
            if len(doses) <= _SPELLED_OUT
            else f"spread over {len(doses)} doses as in the table"
        )
        parts.append(f"Give {name} {size} subjects: {listed}.")
    return " ".join(parts)


def _about_designs(
    problem: Problem,
    designs: Any,
    bound: float,
    others: dict[str, Any],
    figures: list[tuple[str, str]],
    **settings: Any,
) -> list[Section]:
    certificate = certify(problem, designs)
    how = "Save this as a .json file, and give it to the curvedesign command as the study."
    return [
        sections.gain(problem, designs),
        sections.proof(problem, designs, certificate, max(bound, certificate.efficiency_bound)),
        sections.wrong_guesses(problem, designs),
        Section("Plots", figures=figures + sections.pictures(problem, designs, others)),
        Section(
            "The study",
            [
                how,
                *[
                    "Settings: "
                    + ", ".join(
                        f"{key} = {value}" for key, value in settings.items() if value is not None
                    )
                    + "."
                ]
                * bool(settings),
            ],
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
        common_design=problem.common_design and same[0] == same[1],
    )


def _of_designs(result: Solution | ExactDesign) -> list[Section]:
    problem, tables = result.problem, result._tables()
    bound = float(result.efficiency_bound) if isinstance(result, Solution) else 0.0
    problem = problem if isinstance(result, Solution) else _holding(problem, result)
    return [
        Section("", [_instruction(tables[0]), *result._lead()], tables),
        *_about_designs(problem, result, bound, {}, []),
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
        key: getattr(result, key) for key in ("trials", "replicates", "margin", "alpha", "seed")
    }
    problem = _holding(result.design.problem, result.design)
    return [
        Section("", result._lead(), result._tables()[::-1]),
        *_about_designs(problem, result.design, 0.0, {}, [bands], **settings),
    ]


def _of_analysis(result: Analysis) -> list[Section]:
    tests, estimates = result._tables()
    rows = [
        {
            "group": each.name,
            "dose": float(dose),
            "subjects": int(count),
            "mean response": float(mean),
        }
        for each in result.fits
        for dose, count, mean in zip(each.doses, each.counts, each.means, strict=True)
    ]
    record = result.to_dict()
    settings = {
        key: record[key]
        for key in (
            "test",
            "margin",
            "alpha",
            "region",
            "shared",
            "replicates",
            "seed",
            "dropped_rows",
        )
    }
    explanation = (
        "The band holds the true difference at every dose at once, and shows similarity if it "
        "lies within the margin. "
        "The pointwise bounds and the bootstrap test ask only about the largest difference, and "
        "so are more powerful. "
        "A margin that is not shown is no evidence that the curves differ."
    )
    figures = [
        figure(
            "The mean at each dose with its standard error, and the fitted curves.",
            plots.fits,
            result,
        ),
        figure(
            "The difference of the fitted curves, with its simultaneous confidence band.",
            plots.band,
            result,
        ),
    ]
    return [
        Section("", result._lead(), [rows] if len(rows) <= 100 else []),
        Section("The tests", [explanation], [tests]),
        Section("The fits", tables=[estimates]),
        Section("Plots", figures=figures),
        Section(
            "The settings",
            code=sections.as_json(
                {"models": {f["name"]: f.get("model", f.get("formula")) for f in record["fits"]}}
                | settings
            ),
        ),
    ]


_KINDS: dict[type, tuple[str, Any]] = {
    Solution: ("Design", _of_designs),
    ExactDesign: ("Design", _of_designs),
    Evaluation: ("Evaluation of a design", _of_evaluation),
    Simulation: ("Simulation of a trial", _of_simulation),
    Analysis: ("Analysis of a trial", _of_analysis),
}


def report(result: Solution | ExactDesign | Evaluation | Simulation | Analysis, path: Any) -> None:
    """Write a result as one HTML page, which loads nothing from outside and prints well."""
    import jinja2

    if type(result) not in _KINDS:
        raise CurveDesignError(
            "report takes the result of solve, exact_design, evaluate, simulate or analyze, not "
            f"{brief(result)}."
        )
    kind, build = _KINDS[type(result)]
    parts = [
        part._replace(paragraphs=[cell(text) for text in part.paragraphs]) for part in build(result)
    ]
    first, second = dict.fromkeys(
        row["group"] for rows in result._tables() for row in rows if "group" in row
    )
    versions = [
        f"curvedesign_jax {__version__}",
        *(f"{name} {metadata.version(name)}" for name in ("jax", "numpy")),
        f"Python {platform.python_version()}",
    ]
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    title = cell(f"{kind} comparing {first} with {second}")
    write_text(
        template.render(
            title=title,
            sections=parts,
            table=html_table,
            format=FORMAT,
            versions=f"Made with {', '.join(versions)}.",
        ),
        path,
    )
