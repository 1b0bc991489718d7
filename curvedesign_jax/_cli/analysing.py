"""The subcommands `analyze` and `simulate`."""

import json as json_format
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError
from .options import (
    Designs,
    FitLimits,
    Json,
    MayBeLeftOut,
    Report,
    Signed,
    Subjects,
    Whole,
    load_study,
)
from .session import check_outputs, rendered, working


def analyze(
    data: Path,
    *,
    group: MayBeLeftOut,
    dose: str,
    response: MayBeLeftOut,
    models: str | None = None,
    study: Path | None = None,
    margin: Signed = None,
    alpha: float = 0.05,
    test: str = "band",
    region: Signed = None,
    shared: str | None = None,
    limit: FitLimits = None,
    replicates: Whole = 1999,
    seed: Whole = 0,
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
    log_dose: Signed = None,
    variance: str | None = None,
    dispersion: str = "auto",
    experimental_unit: str | None = None,
    outliers: str = "keep",
    candidates: str | None = None,
    covariance: Path | None = None,
    slope_margin: str | None = None,
    unit_column: str | None = None,
    dilution: bool | None = None,
    json: Json = False,
    report: Report = None,
) -> None:
    """Fit a curve to each group, compare them, and test whether they are similar.

    Args:
        data: A CSV, TSV, xlsx or Parquet file with a row for each observation, or a wide table.
        group: The column that names the groups, or several like serum,virus. Leave it out for one
            group or a wide table.
        dose: The column of doses.
        response: The column of responses. Leave it out for a wide table.
        models: One model, one for each group in sorted order (linear,emax), or by name
            (a=linear,b=emax).
        study: A study file to take the groups, models and comparison from, in place of --models.
        margin: The largest difference that counts as similar; for a dose target, the largest ratio.
            Or two limits, like 0.8,1.2.
        alpha: The level of the tests.
        test: Which test gives the verdict: band, pointwise or bootstrap.
        region: Where to compare the curves, like 0,4.
        shared: Parameters that the curves have in common, like e0,emax.
        replicates: The size of each bootstrap.
        seed: The seed of the bootstrap.
        sheet: The sheet of a spreadsheet.
        next_study: Write the next study here, as JSON, with the estimates as guesses.
        compare: reference, pairs, or a contrast like east=1,west=-1, which may be repeated.
        target: curve, placebo_adjusted, potency or target_dose.
        levels: Shares of the full effect for potency, like 0.1,0.5,0.9.
        effects: Differences from the mean at dose 0 for target_dose, like 0.2,0.4.
        scale: linear or log. By default a dilution series is recognised.
        reference: The group that comes first.
        pooled: One variance for all groups, as R's drc assumes.
        family: normal, binomial or poisson.
        total: The column of trials, if a response is a number of events; or a count's exposure.
        sd: The column of standard deviations, if the response is a mean.
        se: The column of standard errors, in place of --sd. Without --n, the rows are estimates.
        n: The column of the numbers of observations in each mean; none to pass over a column n.
        covariates: Columns that enter linearly, like age,factor(site).
        band: wald, the paper's, or likelihood, which also holds where a fit is flagged.
        unit: The unit to convert doses to, and that of any written without one.
        control: Another word for the control, as a dose or a group. May be repeated.
        common_control: The rows at dose 0 serve every group.
        decimal: point or comma, if a number like 1.000 can be read in two ways.
        wide: groups or replicates, if the columns of a wide table can be either; mean-sd-n or
            mean-sem-n, for three unnamed columns under each heading.
        log_dose: The base, if the doses are logarithms: 10, 2, e, or -10 for -log10; or false.
        variance: constant, cv, a power of the mean like mean^1.5, or power to estimate it.
        dispersion: For binary and count data: auto, estimate or 1.
        experimental_unit: The column, or columns, of what was independently repeated, like plate.
        outliers: keep names them, and drop also leaves them out.
        candidates: In place of --models, the shapes that each group may have, like linear,emax.
        covariance: A file with the covariance matrix of the rows, if they are estimates.
        slope_margin: For a potency, limits for each slope over the reference's, like 0.8,1.25.
        unit_column: The column that holds each dose's unit.
        dilution: The doses are dilution factors, so that 20 means 1:20.
    """
    if bool(models) == bool(study or candidates):
        raise CurveDesignError(
            "Give the models with --models, like linear,emax, or with --study, and not both. If "
            "the shape is not known, give --candidates in place of --models."
        )
    check_outputs([report, next_study], [data, study, covariance])
    with working("Fitting and resampling", quick=False):
        from .._formats.output.writing import write_text
        from .arguments import (
            contrasts,
            ends,
            fit_limits,
            margin_of,
            model_list,
            number_list,
            words,
        )

        result = cd.analyze(
            data,
            group=group or None,
            dose=dose,
            response=response or None,
            models=model_list(models) if models else study and load_study(study),
            margin=margin_of(margin),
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
            n=False if n == "none" else n,
            covariates=words(",".join(covariates or ())),
            band=band,
            unit=unit,
            control=control or (),
            common_control=common_control,
            decimal=decimal,
            wide=wide,
            log_dose=log_dose,
            variance=variance,
            dispersion=dispersion,
            experimental_unit=experimental_unit,
            outliers=outliers,
            candidates=candidates,
            covariance=covariance,
            slope_margin=margin_of(slope_margin, "--slope-margin"),
            unit_column=unit_column,
            dilution=dilution,
        )
        if next_study is not None:
            write_text(json_format.dumps(result.to_problem().to_dict(), indent=2), next_study)
        text = rendered(result, json, report)
    print(text)


def simulate(
    study: Path,
    *,
    n: Subjects = None,
    designs: Designs = None,
    margin: Signed = None,
    width: float | None = None,
    power: float | None = None,
    test: str | None = None,
    alpha: float = 0.05,
    trials: Whole = 1000,
    replicates: Whole = 199,
    limit: FitLimits = None,
    seed: Whole = 0,
    band: str = "wald",
    candidates: str | None = None,
    over: str = "guess",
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
        candidates: The shapes over which each trial is analysed, like linear,emax.
        over: For --width or --power, whose figure counts: guess, or the worst or mean scenario.
    """
    check_outputs([report], [study, designs])
    if over != "guess" and width is None and power is None:
        raise CurveDesignError("--over goes with --width or --power. Add one, or remove it.")
    with working("Simulating", quick=False):
        from .arguments import fit_limits, margin_of, own_designs

        problem, given, allocation = (
            (load_study(study, n), None, None)
            if designs is None
            else own_designs(load_study(study, n), designs)
        )
        options: Any = {
            "allocation": allocation,
            "margin": margin_of(margin),
            "alpha": alpha,
            "trials": trials,
            "replicates": replicates,
            "limits": fit_limits(limit),
            "seed": seed,
            "band": band,
            "candidates": candidates,
        }
        if width is None and power is None:
            result = cd.simulate(problem, given, **options, **({"tests": [test]} if test else {}))  # type: ignore[arg-type]
        else:
            result = cd.sample_size(
                problem, given, width=width, power=power, test=test or "band", over=over, **options
            )
        text = rendered(result, json, report)
    print(
        text
        if json or (width is None and power is None)
        else f"The smallest n that reaches the goal is {result.n}.\n{text}"
    )
