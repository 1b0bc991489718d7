"""The subcommands `analyze` and `simulate`."""

import json as json_format
from pathlib import Path
from typing import Any

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError
from .flags import with_flags
from .options import (
    Designs,
    Json,
    Report,
    Subjects,
    Whole,
    load_study,
)
from .session import check_outputs, rendered, working


@with_flags
def analyze(
    data: Path,
    *,
    study: Path | None = None,
    next_study: Path | None = None,
    json: Json = False,
    report: Report = None,
    **flags: Any,
) -> None:
    """Fit a curve to each group, compare the curves, and test whether they are similar.

    Args:
        data: A CSV, TSV, xlsx or Parquet file with a row for each observation, or a wide table.
        study: A study file to take the groups, models and comparison from, in place of --models.
        next_study: Write the next study here, as JSON, with the estimates as guesses.
    """
    if bool(flags.get("models")) == bool(study or flags.get("candidates")):
        raise CurveDesignError(
            "Give the models with --models, like linear,emax, or with --study, and not both. If "
            "the shape is not known, give --candidates in place of --models."
        )
    check_outputs([report, next_study], [data, study, flags.get("covariance")])
    with working("Fitting and resampling", quick=False):
        from .._formats.output.writing import write_text
        from .arguments import keywords_from

        keywords = keywords_from(flags)
        if not flags.get("models"):
            keywords["models"] = study and load_study(study)
        result = cd.analyze(data, **keywords)
        if next_study is not None:
            write_text(json_format.dumps(result.to_problem().to_dict(), indent=2), next_study)
        text = rendered(result, json, report)
    print(text)


@with_flags
def simulate(
    study: Path,
    *,
    n: Subjects = None,
    designs: Designs = None,
    width: float | None = None,
    power: float | None = None,
    test: str | None = None,
    over: str = "guess",
    trials: Whole = 1000,
    replicates: Whole = 199,
    json: Json = False,
    report: Report = None,
    **flags: Any,
) -> None:
    """Simulate a trial with the optimal or given designs, or find the smallest n for a goal.

    Args:
        study: A study file, or the name of an example.
        width: Find the smallest n whose band has this greatest width on average.
        power: Find the smallest n with this power, for the margin that --margin gives.
        test: Run this test only: band, pointwise or bootstrap. For --power the default is band.
        over: For --width or --power, whose figure counts: guess, or the worst or mean scenario.
        trials: How many trials to simulate.
        replicates: The number of bootstrap samples in each trial.
    """
    check_outputs([report], [study, designs])
    has_goal = width is not None or power is not None
    if over != "guess" and not has_goal:
        raise CurveDesignError("--over goes with --width or --power. Add one, or remove it.")
    with working("Simulating", quick=False):
        from .arguments import keywords_from, own_designs

        problem, given, allocation = (
            (load_study(study, n), None, None)
            if designs is None
            else own_designs(load_study(study, n), designs)
        )
        keywords = keywords_from(flags)
        keywords |= {"allocation": allocation, "trials": trials, "replicates": replicates}
        if has_goal:
            result = cd.sample_size(
                problem, given, width=width, power=power, test=test or "band", over=over, **keywords
            )
        else:
            result = cd.simulate(problem, given, **keywords, **({"tests": [test]} if test else {}))
        text = rendered(result, json, report)
    if has_goal and not json:
        print(f"The smallest n that reaches the goal is {result.n}.")
    print(text)
