"""The result of `analyze`: fitted curves, their contrasts, and whether they are similar."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._formats.display import Dose, Tabular, finite_or_none
from .._problem.comparison import contrast_name, is_dose_target
from .._problem.problem import Problem
from .._problem.study_writer import FORMAT
from . import wording
from .fit import Fit
from .settings import name_of_test


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The simultaneous confidence band for the first curve minus the second.

    With several contrasts, `difference`, `lower` and `upper` have a row for each.

    Attributes:
        doses: Where it is given.
        difference: The estimated difference.
        lower: The band's lower edge.
        upper: Its upper edge.
        critical_value: Its half width in standard errors; for a likelihood band, the greatest
            excess deviance within it.
        failed_refits: Bootstrap refits that did not converge, and were left out.
        method: `"wald"` or `"likelihood"`.
    """

    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, "*contrasts grid"]
    lower: Float[np.ndarray, "*contrasts grid"]
    upper: Float[np.ndarray, "*contrasts grid"]
    critical_value: float
    failed_refits: int
    method: str = "wald"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimilarityTest(Tabular):
    """One test that every contrast is within a margin. For a dose target, all figures are ratios.

    Attributes:
        name: `"band"`, `"pointwise"` or `"bootstrap"`.
        similar: Whether it shows that; None without a margin.
        smallest_margin: The margin above which it would.
        lower: The lowest of the lower bounds, for the first two tests.
        upper: The highest of the upper bounds.
        p_value: That of the bootstrap test.
        failed_refits: Bootstrap refits that did not converge, and were left out.
    """

    name: str
    similar: bool | None
    smallest_margin: float
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    failed_refits: int = 0

    def _lead(self) -> list[str]:
        return [
            f"By {name_of_test(self.name)}, the data support any margin above "
            f"{self.smallest_margin:.4g}."
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        fields = {key.replace("_", " "): value for key, value in dataclasses.asdict(self).items()}
        return [[{"test": fields.pop("name")} | fields | {"similar": wording.SHOWN[self.similar]}]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Tabular):
    """Fitted curves, and whether they are similar.

    Attributes:
        fits: The fit of each group, with the reference first.
        max_difference: The largest absolute contrast of the fitted curves on the region.
        max_difference_dose: Where it is.
        band: The simultaneous band of the curves' contrasts.
        tests: The tests of similarity, by name.
        test: The one that gives the verdict.
        margin: The margin of similarity, if one was given.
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
        dispersion: For binomial and count responses, Pearson's `factor` with its `p_value`.
        unused_rows: Rows of groups that were not asked for.
        notes: How the table was read, and what else to know.
    """

    fits: tuple[Fit, ...]
    max_difference: float
    max_difference_dose: float
    band: Band
    tests: dict[str, SimilarityTest]
    test: str
    margin: float | None
    alpha: float
    region: tuple[float, float]
    shared: tuple[str, ...]
    replicates: int
    seed: int
    dropped_rows: int
    comparisons: tuple[dict[str, Any], ...] = ()
    target_doses: tuple[dict[str, Any], ...] = ()
    compare: Any = "reference"
    target: Any = "curve"
    levels: Any = None
    effects: Any = None
    scale: str = "linear"
    unit: str | None = None
    interval_method: str = "wald"
    pooled: bool = False
    covariates: dict[str, Any] = dataclasses.field(default_factory=dict)
    lack_of_fit: dict[str, Any] | None = None
    parallelism: dict[str, Any] | None = None
    dispersion: dict[str, Any] | None = None
    unused_rows: int = 0
    notes: tuple[str, ...] = ()
    _residuals: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @property
    def similar(self) -> bool | None:
        """Whether the chosen test shows similarity; None without a margin."""
        return self.tests[self.test].similar

    @property
    def smallest_margin(self) -> float:
        """The margin above which the chosen test shows similarity."""
        return self.tests[self.test].smallest_margin

    @property
    def verdict(self) -> str:
        """The result in a sentence, followed by any reason to doubt it."""
        return " ".join([wording.answer(self), *wording.doubts(self)])

    def to_problem(self, **options: Any) -> Problem:
        """The next trial's problem, with the estimates as guesses. `options` go to `Problem`."""
        doses = np.concatenate([each.doses for each in self.fits])
        found: dict[str, Any] = {key: getattr(self, key) for key in ("compare", "scale", "unit")}
        found["shared"] = [name for name in self.shared if name in self.fits[0].parameters]
        if "target" not in options:
            found |= {key: getattr(self, key) for key in ("target", "levels", "effects")}
        if "doses" not in options:
            found["space"] = (doses.min(), doses.max())
        found |= options
        lower, upper = (
            self.region if not options.keys() & {"space", "doses"} else found.get("space", (1, 1))
        )
        if found.get("target", "curve") == "curve" and not options.keys() & {"measure", "region"}:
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
            "band": dataclasses.asdict(self.band),
            "tests": {name: dataclasses.asdict(each) for name, each in self.tests.items()},
            "compare": str(self.compare) if isinstance(self.compare, str) else self.compare,
            "target": str(self.target) if isinstance(self.target, str) else "function",
        }
        return finite_or_none(result)

    def _lead(self) -> list[str]:
        return [self.verdict, *wording.details(self)]

    def _comparison_rows(self) -> list[dict[str, Any]]:
        ratios, rows = is_dose_target(self.target), []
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
            rows.append(
                row | ({} if self.margin is None else {"similar": wording.SHOWN[each["similar"]]})
            )
        return rows

    def _named_tables(self) -> dict[str, list[dict[str, Any]]]:
        """Each table that has rows, by its heading in a report. The first is the one exported."""
        several = len(self.comparisons) > 1 or self.target != "curve"
        doses = [
            {
                key: Dose(x, self.unit, digits=4) if key in ("dose", "lower", "upper") else x
                for key, x in each.items()
                if key not in ("standard_error", "extrapolated", "open")
            }
            for each in self.target_doses
        ]
        differences = [
            {"difference": contrast_name(each["weights"])}
            | {key.replace("_", " "): x for key, x in each.items() if key != "weights"}
            for each in (self.parallelism or {}).get("differences", ())
        ]
        tests = [row for each in self.tests.values() for row in each._tables()[0]]
        found = {
            "The comparisons": self._comparison_rows()
            * (several and (len(self.fits) > 1 or not doses)),
            "Each group's target dose": doses,
            "The tests": tests * (len(self.fits) > 1),
            "The fits": [row for each in self.fits for row in each._tables()[0]],
            "The shared parameters, in separate curves": differences,
        }
        return {heading: rows for heading, rows in found.items() if rows}

    def _tables(self) -> list[list[dict[str, Any]]]:
        return list(self._named_tables().values())
