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

_HELD = {True: "passed", False: "failed", None: "not tested"}
_LISTED = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(AnalysisFields):
    """Fitted curves, and whether they are similar.

    Attributes:
        fits: The fit of each group, with the reference first.
        max_difference: The largest absolute contrast of the fitted curves on the region.
        max_difference_dose: Where it is.
        band: The simultaneous band of the curves' contrasts.
        tests: The tests of similarity, by name.
        test: The one that gives the verdict.
        margin: The margin of similarity, or its two limits, if one was given.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        region: The doses on which the curves are compared.
        shared: The parameters that they have in common.
        replicates: The size of each bootstrap.
        seed: What reproduces it.
        dropped_rows: Rows left out for a missing value.
        comparisons: For each contrast, and each level or effect, its `weights` by group and its
            figures: `max_difference` for curves; for dose targets `estimate` and `standard_error`
            on the log scale, and `ratio` with its simultaneous interval from `lower` to `upper`.
        target_doses: For a dose target, each group's own `dose` with its interval.
        compare: As in a study; and so are `target`, `levels`, `effects`, `scale` and `unit`.
        interval_method: That of the band or the intervals: `"wald"` or `"likelihood"`.
        pooled: Whether the groups have one variance.
        covariates: The values at which the curves are compared: a mean, or each category's share.
        lack_of_fit: The test of the curves against a free mean at each dose, if there is one.
        parallelism: The test of the shared parameters against separate curves, with their
            `differences` in those.
        dispersion: For binary and count responses, Pearson's `factor` with its `p_value`.
        unused_rows: Rows of groups that were not asked for.
        notes: How the table was read, and what else to know.
        assumptions: Each check: its `name`, its `p_value`, whether it `held` (None if it was not
            made), and its `finding`. One that failed withholds `similar`.
        outliers: Each one's `group`, `row`, `dose` and `response`, and whether it was `dropped`.
        experimental_unit: The columns of that, if they were named; `units` is how many there are.
        source: The name and the SHA-256 checksum of the data's file.
        options: Those that were given to `analyze`.
        candidates: For each `group` and candidate `model`: its `fit`, `aic`, Akaike `weight` and
            `excess_deviance`, and whether that leaves it `standing` within the band. `fits` are
            those with the least AIC.
    """

    @property
    def verdict(self) -> str:
        """The result in a sentence, followed by any reason to doubt it."""
        return " ".join([wording.answer(self), *wording.caveats(self)])

    def to_problem(self, **options: Any) -> Problem:
        """The next study's problem, with the estimates as guesses. `options` go to `Problem`."""
        doses = np.concatenate([each.doses for each in self.fits])
        found: dict[str, Any] = {key: getattr(self, key) for key in ("compare", "scale", "unit")}
        found["shared"] = [name for name in self.shared if name in self.fits[0].parameters]
        if "target" not in options:
            found |= {key: getattr(self, key) for key in ("target", "levels", "effects")}
        if "doses" not in options:
            found["space"] = (doses.min(), doses.max())
        found["experimental_unit"] = self.experimental_unit
        found |= options
        lower, upper = (
            self.region if not options.keys() & {"space", "doses"} else found.get("space", (1, 1))
        )
        if is_curve_target(found.get("target", "curve")) and not options.keys() & {
            "measure",
            "region",
        }:
            if found["scale"] == "log" and lower <= 0:
                found["region"] = (min(doses[doses > 0].min(), upper), upper)
            elif not options.keys() & {"space", "doses"}:
                found["region"] = self.region
        return Problem([each.to_group() for each in self.fits], **found)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        result = {"format": FORMAT} | {
            key: getattr(self, key) for key in ("verdict", "similar", "smallest_margin")
        }
        result |= {
            f.name: getattr(self, f.name)
            for f in dataclasses.fields(self)
            if not f.name.startswith("_")
        }
        result |= {
            "fits": [each.to_dict() for each in self.fits],
            "candidates": [each | {"fit": each["fit"].to_dict()} for each in self.candidates],
            "band": dataclasses.asdict(self.band),
            "tests": {name: dataclasses.asdict(each) for name, each in self.tests.items()},
            "compare": str(self.compare) if isinstance(self.compare, str) else self.compare,
            "target": str(self.target) if isinstance(self.target, str) else "function",
        }
        return finite_or_none(result)

    def _lead(self) -> list[str]:
        return [self.verdict, *wording.details(self)]

    def _comparison_rows(self) -> list[dict[str, Any]]:
        ratios = is_dose_target(self.target)
        rows = []
        for each in self.comparisons:
            row: dict[str, Any] = {"comparison": contrast_name(each["weights"], ratio=ratios)}
            for key in (
                "level",
                "effect",
                "entry",
                "max_difference",
                "dose",
                "ratio" if ratios else "estimate",
                "lower",
                "upper",
            ):
                if key in each:
                    row[key.replace("max_", "largest ")] = (
                        Dose(each[key], self.unit) if key == "dose" else each[key]
                    )
            if self.margin is not None:
                is_withheld = each["similar"] and self._failed
                row["similar"] = "withheld" if is_withheld else SIMILAR_IN_WORDS[each["similar"]]
            rows.append(row)
        return rows

    def _named_tables(self) -> dict[str, list[dict[str, Any]]]:
        """Each table that has rows, by its heading in a report. The first is the one exported."""
        several = len(self.comparisons) > 1 or not is_curve_target(self.target)
        compares = len(self.fits) > 1
        doses = [
            {
                key: Dose(cast(float, x), self.unit, digits=4)
                if key in ("dose", "lower", "upper")
                else x
                for key, x in each.items()
                if key not in ("standard_error", "extrapolated", "open")
            }
            for each in self.target_doses
        ]
        differences = [
            {"difference": contrast_name(each["weights"])}
            | {key.replace("_", " "): x for key, x in each.items() if key != "weights"}
            for each in (self.parallelism["differences"] if self.parallelism else ())
        ]
        tests = [row for each in self.tests.values() for row in each._tables()[0]]
        found = {
            "The comparisons": self._comparison_rows()
            if several and (compares or not doses)
            else [],
            "Each group's target dose": doses,
            "The tests": tests if compares else [],
            "The candidates": [
                {"group": x["group"], "shape": x["model"], "AIC": x["aic"], "weight": x["weight"]}
                | {"standing": "yes" if x["standing"] else "no"}
                for x in self.candidates
            ],
            "The fits": [row for each in self.fits for row in each._tables()[0]],
            "The shared parameters, in separate curves": differences,
            "The checks": [
                {"check": x["name"], "result": _HELD[x["held"]], "p value": x["p_value"]}
                for x in self.assumptions
            ],
            "The outliers": [
                {key.replace("_", " "): x for key, x in each.items()}
                | {"dropped": "yes" if each["dropped"] else "no"}
                for each in self.outliers[:_LISTED]
            ],
        }
        return {heading: rows for heading, rows in found.items() if rows}

    def _tables(self) -> list[list[dict[str, Any]]]:
        return list(self._named_tables().values())
