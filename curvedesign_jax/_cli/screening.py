"""The subcommand `screen`."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError
from .options import FitLimits, MayBeLeftOut, Report, Signed
from .session import check_outputs, working


def screen(
    data: Path,
    *,
    group: MayBeLeftOut,
    dose: MayBeLeftOut,
    response: MayBeLeftOut,
    model: str,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    level: float | None = None,
    effect: Annotated[float | None, Parameter(allow_leading_hyphen=True)] = None,
    alpha: float = 0.05,
    limit: FitLimits = None,
    family: str | None = None,
    variance: str | None = None,
    dispersion: str = "auto",
    total: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    n: Annotated[str | None, Parameter(name=["--n", "-n"])] = None,
    sheet: str | None = None,
    unit: str | None = None,
    control: list[str] | None = None,
    common_control: bool = False,
    decimal: str | None = None,
    wide: str | None = None,
    log_dose: Signed = None,
    plate: str | None = None,
    unit_column: str | None = None,
    dilution: bool | None = None,
    report: Report = None,
) -> None:
    """Fit each of many curves alone, and give its ED50 or another effective dose.

    Args:
        data: A CSV, TSV, xlsx or Parquet file, as for analyze.
        group: The column, or columns, that name the curves. Leave it out for a wide table.
        dose: The column of doses. Leave it out if they are the headings, with a row a compound.
        response: The column of responses. Leave it out for a wide table.
        model: The model of every curve, like LL.4.
        output: A .csv, .parquet or .xlsx file for the results. Without it, they are printed.
        level: The share of the full effect whose dose is wanted, like 0.9. By default 0.5.
        effect: In place of --level, a difference from the response at dose 0, like -50.
        alpha: Each interval has the confidence 1 - alpha.
        family: That of the response, as for analyze.
        variance: constant, cv, a power of the mean like mean^1.5, or power to estimate it.
        dispersion: For binary and count data: auto, estimate or 1.
        total: The column of trials, if a response is a number of events; or a count's exposure.
        sd: The column of standard deviations, if the response is a mean.
        se: The column of standard errors, in place of --sd.
        n: The column of the numbers of observations in each mean; none to pass over a column n.
        sheet: The sheet of a spreadsheet.
        unit: The unit to convert doses to, and that of any written without one.
        control: Another word for the control, as a dose or a group. May be repeated.
        common_control: The rows at dose 0 serve every curve.
        decimal: point or comma, if a number like 1.000 can be read in two ways.
        wide: The layout of a wide table, as for analyze.
        log_dose: The base, if the doses are logarithms: 10, 2, e, or -10 for -log10; or false.
        plate: The column of plates. Responses become per cent of their own plate's controls.
        unit_column: The column that holds each dose's unit.
        dilution: The doses are dilution factors, so that 20 means 1:20.
    """
    from .._formats.output.writing import TABLE_SUFFIXES, csv_text, write_table

    if output is not None and output.suffix.lower() not in TABLE_SUFFIXES:
        raise CurveDesignError(f"--output must end in .csv, .parquet or .xlsx, unlike {output}.")
    check_outputs([output, report], [data])
    with working(None, quick=False):
        from .._problem.study_writer import FORMAT
        from .arguments import fit_limits

        found = cd.screen(
            data,
            group=group or None,
            dose=dose or None,
            response=response or None,
            model=model,
            level=level,
            effect=effect,
            alpha=alpha,
            limits=fit_limits(limit),
            family=family,
            variance=variance,
            dispersion=dispersion,
            total=total,
            sd=sd,
            se=se,
            n=False if n == "none" else n,
            sheet=sheet,
            unit=unit,
            control=control or (),
            common_control=common_control,
            decimal=decimal,
            wide=wide,
            log_dose=log_dose,
            plate=plate,
            unit_column=unit_column,
            dilution=dilution,
            report=report,
        ).assign(format=FORMAT)
    if output is None:
        sys.stdout.write(csv_text(found))
    else:
        write_table(found, output)
    counts = found["status"].value_counts()
    summary = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    print(summary, file=sys.stdout if output else sys.stderr)
