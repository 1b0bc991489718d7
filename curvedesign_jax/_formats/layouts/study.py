"""`load`: a study file as a `Problem`, with any table of scenarios that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

from ..._problem.problem import Problem
from ..._problem.scenario_columns import scenario_paths
from ..._problem.study import StudyError, check_format, key_at_fault, table_of_scenarios
from ..._runtime.errors import CurveDesignError
from ..aliases import FilePath
from ..files.study_file import line_of, read_document
from .sweep_table import read_sweep_table


def _with_table_read(study: Mapping[str, object], folder: Path) -> Mapping[str, object]:
    """The study, with the columns of its table of scenarios in place of their file's name."""
    if not isinstance(name := table_of_scenarios(study), str):
        return study
    others = {
        key: x for key, x in study.items() if key.strip().lower() not in ("scenarios", "robust")
    }
    paths = scenario_paths(Problem.from_dict(others).groups)
    key = next(key for key in study if key.strip().lower() == "scenarios")
    return {**study, key: {"table": read_sweep_table(paths, folder / name)}}


def load(path: FilePath) -> Problem:
    """Read a design problem from a study file.

    Args:
        path: A study in TOML or JSON, or a stored result that holds one.

    Returns:
        The problem that the file describes.

    Raises:
        CurveDesignError: If the file cannot be read or parsed, or the study is invalid. The message
            gives the line where it can.

    Examples:
        >>> from importlib.resources import files
        >>> problem = cd.load(files("curvedesign_jax") / "examples/emax_exponential.toml")
        >>> len(problem.groups)
        2
    """
    study, text = read_document(path)
    try:
        if isinstance(study, dict) and "study" in study:
            check_format(study.get("format"), "result")
            study = study["study"]
        # from_dict checks that the study is a table.
        return Problem.from_dict(
            _with_table_read(cast("dict[str, object]", study), Path(path).parent)
        )
    except CurveDesignError as error:
        entry = error.entry if isinstance(error, StudyError) else None
        line = line_of(text, key_at_fault(error, study), entry)
        raise CurveDesignError(f"{path}{f', line {line}' if line else ''}: {error}") from None
