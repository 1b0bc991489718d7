"""The result of `analyze`: fitted curves, their contrasts, and whether they are similar."""

import dataclasses
from typing import Any, cast

import numpy as np

from ..._curves.targets import is_curve_target
from ..._formats.output.display import Dose, finite_or_none
from ..._problem.comparison import contrast_name, is_dose_target
from ..._problem.problem import Problem
from ..._problem.study_writer import FORMAT
from . import wording
from .fields import SIMILAR_IN_WORDS, AnalysisFields

Table = list[dict[str, object]]

# The headings of the tables that a report places on its own.
COMPARISONS_HEADING = "The comparisons"
TESTS_HEADING = "The tests"
CHECKS_HEADING = "The checks"
# The printed heading of a candidate's `standing`.
CONSISTENT_COLUMN = "consistent with the data"

_HELD_IN_WORDS = {True: "passed", False: "failed", None: "not tested"}
# Nobody reads a longer table, and `Analysis.outliers` has them all.
_MAX_LISTED_OUTLIERS = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(AnalysisFields):
    """The result of `analyze`: the fitted curves, their comparison, and whether they are similar.

    `verdict` gives the answer in words, and `similar` and `smallest_margin` as values. Printing the
    analysis shows the verdict with all its tables, and `report` writes it as a web page.

    Attributes:
        fits: The fit of each group, with the reference first.
        max_difference: The largest absolute contrast of the fitted curves on the region.
        max_difference_dose: The dose at which that largest contrast is reached.
        band: The simultaneous confidence band of the curves' contrasts.
        tests: The tests of similarity, by name.
        test: The name of the test that gives the verdict.
        margin: The margin of similarity, or its lower and upper limit. It is None if none was
            given.
        alpha: The level of the tests. The band has the confidence 1 - alpha.
        region: The lowest and the highest dose at which the curves are compared.
        shared: The names of the parameters that the curves have in common.
        replicates: The number of samples in each bootstrap.
        seed: The seed of the random numbers, which reproduces the result.
        dropped_rows: The number of rows that were left out for a missing value.
        comparisons: A dict for each contrast at each level or effect, with its `weights` by group
            and its confidence limits, `lower` and `upper`. For curves it has the `max_difference`.
            For a potency or a target dose it has the `ratio`, whose logarithm is `estimate` and has
            the `standard_error`.
        target_doses: For a potency or a target dose, a dict for each group at each level or effect,
            with its `dose` and the confidence limits of that, `lower` and `upper`.
        compare: Which contrasts of the groups were compared, such as `"reference"` or `"pairs"`.
        target: What was compared: `"curve"`, `"placebo_adjusted"`, `"potency"`, `"target_dose"`, or
            a function of the parameters.
        levels: For a potency, the shares of the full effect whose doses were compared.
        effects: For a target dose, the differences from the response at dose 0 whose doses were
            compared.
        scale: The scale of the dose axis: `"linear"` or `"log"`.
        unit: The unit of the doses, if it is known.
        interval_method: How the band or the intervals were found: `"wald"` or `"likelihood"`.
        pooled: Whether one variance was estimated for all groups.
        covariates: The value of each covariate at which the curves are compared: its mean, or for a
            factor the share of each level.
        lack_of_fit: The test of the curves against a free mean at each dose. It is None if the data
            do not allow that test.
        parallelism: The test of the `shared` parameters against separate curves, with the
            `differences` of those parameters between the separate curves. It is None if nothing
            that is shared can be tested.
        dispersion: For binary and count data, Pearson's test of the dispersion, with its estimate
            as `factor`.
        unused_rows: The number of rows of blank wells, and of groups that were not asked for.
        notes: Remarks on how the table was read, and on anything else that the user should know.
        assumptions: A dict for each check, with its `name`, its `p_value`, whether it `held` (None
            if it could not be made), and its `finding` in words. If a check failed, `similar` is
            never True.
        outliers: A dict for each outlier, with its `group`, `row`, `dose` and `response`, its
            distance in `standard_deviations`, and whether it was `dropped`.
        experimental_unit: The names of the columns that identify an experimental unit, if any were
            given.
        units: The number of experimental units. It is None if the rows were taken as independent.
        source: The name of the data's `file` and its `sha256` checksum. It is None if the data were
            not read from a file.
        options: The keywords that were given to `analyze`, as far as they differ from the defaults.
        candidates: A dict for each `group` and candidate `model`, with its `fit`, `aic`, Akaike
            `weight` and `excess_deviance`. Its `standing` says whether the shape is consistent with
            the data, so that the band allows for it. `fits` has the shapes with the lowest AIC.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> columns = {"group": "drug", "dose": "dose", "response": "y"}
        >>> analysis = cd.analyze(table, **columns, models="emax", margin=10, replicates=99)
        >>> analysis.similar
        False
        >>> round(analysis.max_difference, 2)
        29.24
        >>> {fit.name: round(fit.parameters["ed50"], 2) for fit in analysis.fits}
        {'a': 3.03, 'b': 10.3}
    """

    @property
    def verdict(self) -> str:
        """The conclusion in words, followed by any reasons to doubt it."""
        return " ".join([wording.conclusion(self), *wording.caveats(self)])

    def to_problem(self, **options: Any) -> Problem:
        """Make the planning problem of the next study, with the estimates as its guesses.

        Args:
            **options: Keywords of `Problem`. They replace what is taken from this analysis: the
                range of its doses, its target, its contrasts and its region.

        Returns:
            A problem with a group for each fit.

        Raises:
            CurveDesignError: If the data were estimates with known errors, which give no sigma.
        """
        doses = np.concatenate([fit.doses for fit in self.fits])
        keywords: dict[str, Any] = {"compare": self.compare, "scale": self.scale, "unit": self.unit}
        # A plan has no covariates, so it cannot share them.
        keywords["shared"] = [name for name in self.shared if name in self.fits[0].parameters]
        if "target" not in options:
            keywords |= {"target": self.target, "levels": self.levels, "effects": self.effects}
        if "doses" not in options:
            keywords["space"] = (doses.min(), doses.max())
        keywords["experimental_unit"] = self.experimental_unit
        keywords |= options

        has_new_doses = "space" in options or "doses" in options
        has_new_region = "measure" in options or "region" in options
        # A list of doses has no `space`. The positive stand-in leaves its region to `Problem`.
        lower, upper = keywords.get("space", (1, 1)) if has_new_doses else self.region
        if is_curve_target(keywords.get("target", "curve")) and not has_new_region:
            if keywords["scale"] == "log" and lower <= 0:
                # A region on a log scale cannot start at 0, so it starts at the next tested dose.
                keywords["region"] = (min(doses[doses > 0].min(), upper), upper)
            elif not has_new_doses:
                keywords["region"] = self.region
        return Problem([fit.to_group() for fit in self.fits], **keywords)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types. Numbers that are not finite become None."""
        record: dict[str, object] = {
            "format": FORMAT,
            "verdict": self.verdict,
            "similar": self.similar,
            "smallest_margin": self.smallest_margin,
        }
        record |= {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if not field.name.startswith("_")
        }
        record |= {
            "fits": [fit.to_dict() for fit in self.fits],
            "candidates": [{**row, "fit": row["fit"].to_dict()} for row in self.candidates],
            "band": dataclasses.asdict(self.band),
            "tests": {name: dataclasses.asdict(test) for name, test in self.tests.items()},
            "compare": str(self.compare) if isinstance(self.compare, str) else self.compare,
            "target": str(self.target) if isinstance(self.target, str) else "function",
        }
        return finite_or_none(record)

    def _lead(self) -> list[str]:
        return [self.verdict, *wording.details(self)]

    def _comparison_table(self) -> Table:
        """A row for each comparison; none if another table already shows the same numbers."""
        is_in_tests = len(self.comparisons) <= 1 and is_curve_target(self.target)
        is_in_target_doses = len(self.fits) <= 1 and bool(self.target_doses)
        if is_in_tests or is_in_target_doses:
            return []
        are_ratios = is_dose_target(self.target)
        estimate = "ratio" if are_ratios else "estimate"
        keys = ("level", "effect", "entry", "max_difference", "dose", estimate, "lower", "upper")
        rows = []
        for comparison in self.comparisons:
            values: dict[str, object] = {**comparison}
            if "dose" in comparison:
                values["dose"] = Dose(comparison["dose"], self.unit)
            row: dict[str, object] = {
                "comparison": contrast_name(comparison["weights"], ratio=are_ratios)
            }
            row |= {key.replace("max_", "largest "): values[key] for key in keys if key in values}
            if self.margin is not None:
                similar = comparison["similar"]
                is_withheld = similar and self._failed_checks
                row["similar"] = "withheld" if is_withheld else SIMILAR_IN_WORDS[similar]
            rows.append(row)
        return rows

    def _target_dose_table(self) -> Table:
        def shown(key: str, value: object) -> object:
            is_dose = key in ("dose", "lower", "upper")
            return Dose(cast(float, value), self.unit, digits=wording.DIGITS) if is_dose else value

        hidden = ("standard_error", "extrapolated", "open")
        return [
            {key: shown(key, value) for key, value in row.items() if key not in hidden}
            for row in self.target_doses
        ]

    def _test_table(self) -> Table:
        if len(self.fits) == 1:
            return []
        return [row for test in self.tests.values() for row in test._tables()[0]]

    def _candidate_table(self) -> Table:
        return [
            {
                "group": candidate["group"],
                "shape": candidate["model"],
                "AIC": candidate["aic"],
                "weight": candidate["weight"],
                CONSISTENT_COLUMN: "yes" if candidate["standing"] else "no",
            }
            for candidate in self.candidates
        ]

    def _parameter_difference_table(self) -> Table:
        return [
            {"difference": contrast_name(row["weights"])}
            | {key.replace("_", " "): value for key, value in row.items() if key != "weights"}
            for row in (self.parallelism["differences"] if self.parallelism else ())
        ]

    def _check_table(self) -> Table:
        return [
            {
                "check": check["name"],
                "result": _HELD_IN_WORDS[check["held"]],
                "p value": check["p_value"],
            }
            for check in self.assumptions
        ]

    def _outlier_table(self) -> Table:
        return [
            {key.replace("_", " "): value for key, value in outlier.items()}
            | {"dropped": "yes" if outlier["dropped"] else "no"}
            for outlier in self.outliers[:_MAX_LISTED_OUTLIERS]
        ]

    def _named_tables(self) -> dict[str, Table]:
        """Each table that has rows, by its heading in a report. The first is the one exported."""
        tables = {
            COMPARISONS_HEADING: self._comparison_table(),
            "Each group's target dose": self._target_dose_table(),
            TESTS_HEADING: self._test_table(),
            "The candidate shapes": self._candidate_table(),
            "The fits": [row for fit in self.fits for row in fit._tables()[0]],
            "How the shared parameters differ in separate fits": self._parameter_difference_table(),
            CHECKS_HEADING: self._check_table(),
            "The outliers": self._outlier_table(),
        }
        return {heading: rows for heading, rows in tables.items() if rows}

    def _tables(self) -> list[Table]:
        return list(self._named_tables().values())

    def _main_table(self) -> Table:
        # For one group the candidates can come first. An export names that column by its key.
        return [
            {"standing" if key == CONSISTENT_COLUMN else key: value for key, value in row.items()}
            for row in super()._main_table()
        ]
