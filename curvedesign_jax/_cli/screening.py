"""The subcommand `screen`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import curvedesign_jax as cd

from .._runtime.errors import CurveDesignError
from .flags import with_flags
from .options import MayBeLeftOut, Report
from .session import check_outputs, working


@with_flags
def screen(
    data: Path,
    *,
    dose: MayBeLeftOut,
    model: str,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    level: float | None = None,
    effect: Annotated[float | None, Parameter(allow_leading_hyphen=True)] = None,
    report: Report = None,
    **flags: Any,
) -> None:
    """Fit each of many curves alone, and give its ED50 or another effective dose.

    Args:
        data: A CSV, TSV, xlsx or Parquet file with a row for each well, or a wide table.
        dose: The column of doses. Leave it out if the doses are the headings.
        model: The model of every curve, like LL.4.
        output: A .csv, .parquet or .xlsx file for the results. Without it, they are printed.
        level: The share of the full effect whose dose is wanted, like 0.9. By default 0.5.
        effect: In place of --level, a difference from the response at dose 0, like -50.
    """
    from .._formats.output.writing import TABLE_SUFFIXES, csv_text, write_table

    if output is not None and output.suffix.lower() not in TABLE_SUFFIXES:
        raise CurveDesignError(f"--output must end in .csv, .parquet or .xlsx, unlike {output}.")
    check_outputs([output, report], [data])
    with working(None, quick=False):
        from .._problem.study_writer import FORMAT
        from .arguments import keywords_from

        found = cd.screen(
            data,
            dose=dose or None,
            model=model,
            level=level,
            effect=effect,
            report=report,
            **keywords_from(flags),
        ).assign(format=FORMAT)
    if output is None:
        sys.stdout.write(csv_text(found))
    else:
        write_table(found, output)
    counts = found["status"].value_counts()
    summary = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    print(summary, file=sys.stdout if output else sys.stderr)
