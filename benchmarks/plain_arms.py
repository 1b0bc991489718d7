"""Studies with several variables or visits in plain NumPy, sharing no code with the package.

A study is the dict of a study file, with formulas for its models. Every arm is built, and its
information comes from a dense covariance matrix.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

Study = dict[str, Any]
# The values of each variable, with the axes (arms, visits).
Arms = dict[str, np.ndarray]
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_COMPLEX_STEP = 1e-40


def rows_of(points: Any) -> list[dict[str, Any]]:
    """Points in any of a study's forms, as rows. A plain dose is called t."""
    if isinstance(points, Mapping):
        return [dict(zip(points, row, strict=True)) for row in itertools.product(*points.values())]
    return [each if isinstance(each, Mapping) else {"t": each} for each in points]


def as_arms(points: Any) -> Arms:
    """The arms of a design, or single points as arms of one visit."""
    rows = rows_of(points)
    columns = [
        np.array([row[name] for row in rows], float).reshape(len(rows), -1) for name in rows[0]
    ]
    return dict(zip(rows[0], np.broadcast_arrays(*columns), strict=True))


def _visits(study: Study, names: Sequence[str]) -> tuple[str, int]:
    visits = study.get("visits", 1)
    return next(iter(visits.items())) if isinstance(visits, Mapping) else (names[0], visits)


def all_arms(study: Study, group: Study) -> Arms:
    """Every arm that a group may get."""
    if "design" in group:
        return as_arms(group["design"]["points"])
    rows = rows_of(group.get("doses", study.get("doses")))
    visited, count = _visits(study, list(rows[0]))
    runs: dict[tuple, list[int]] = {}
    for position, row in enumerate(rows):
        runs.setdefault(tuple(x for name, x in row.items() if name != visited), []).append(position)
    chosen = np.array([arm for run in runs.values() for arm in itertools.combinations(run, count)])
    return {name: column[chosen, 0] for name, column in as_arms(rows).items()}


def mean_and_slopes(group: Study, arms: Arms) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The formula at each visit, and its derivative in every parameter."""
    guess = group["parameters"]
    text = group["formula"].replace("^", "**")
    zero = 0 * next(iter(arms.values()))
    slopes = {}
    for name, value in guess.items():
        stepped = eval(text, _FUNCTIONS | arms | guess | {name: value + 1j * _COMPLEX_STEP})
        slopes[name] = zero + stepped.imag / _COMPLEX_STEP
    return zero + stepped.real, slopes


def _response_slope(group: Study, predictor: np.ndarray) -> np.ndarray:
    """The slope of the response in the predictor, which is also its family's variance."""
    if group.get("family") == "binomial":
        return 1 / (2 + 2 * np.cosh(predictor))
    return np.exp(predictor) if group.get("family") == "poisson" else np.ones_like(predictor)


def covariances(study: Study, group: Study, arms: Arms) -> np.ndarray:
    """The covariance matrix of each arm's measurements, on the scale of the predictor."""
    mean, slopes = mean_and_slopes(group, arms)
    relative = mean**2 if group.get("variance") == "cv" else 1 / _response_slope(group, mean)
    errors = np.sqrt(group.get("background", 0) ** 2 + group.get("sigma", 1) ** 2 * relative)
    times = arms[_visits(study, list(arms))[0]]
    correlations = float(group.get("autocorrelation", 0)) ** abs(times[:, None] - times[..., None])
    total = np.einsum("ni,nij,nj->nij", errors, correlations, errors)
    for name, given in group.get("between", {}).items():
        is_share = isinstance(given, str)
        deviation = float(given.strip("%")) * group["parameters"][name] / 100 if is_share else given
        total += deviation**2 * np.einsum("ni,nj->nij", slopes[name], slopes[name])
    return total


def _estimated(study: Study, group: Study) -> dict[str, str]:
    """The name of each of a group's estimated parameters among all."""
    return {
        name: name if name in study.get("shared", ()) else f"{group['name']}.{name}"
        for name in group["parameters"]
        if name not in group.get("known", ())
    }


def _gradients(study: Study, group: Study, arms: Arms) -> np.ndarray:
    """The formula's gradient in the parameters of all groups, as (arms, visits, parameters)."""
    slopes = mean_and_slopes(group, arms)[1]
    own = {full: slopes[name] for name, full in _estimated(study, group).items()}
    names = dict.fromkeys(x for each in study["groups"] for x in _estimated(study, each).values())
    zero = 0 * next(iter(own.values()))
    return np.stack([own.get(name, zero) for name in names], -1)


def informations(study: Study, group: Study, arms: Arms) -> np.ndarray:
    """The information of one subject who completes each arm."""
    gradients = _gradients(study, group, arms)
    return gradients.mT @ np.linalg.solve(covariances(study, group, arms), gradients)


def contrast_gradients(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of every contrast at every point of comparison, and the weights of those."""
    measure = study.get("measure") or {"points": study["doses"]}
    points = as_arms(measure["points"])
    by_group = [
        (
            _gradients(study, g, points)
            * _response_slope(g, mean_and_slopes(g, points)[0])[..., None]
        )[:, 0]
        for g in study["groups"]
    ]
    pairs = list(itertools.combinations(by_group, 2))
    pairs = pairs if study.get("compare") == "pairs" else pairs[: len(by_group) - 1]
    contrasts = [first - second for first, second in pairs] or by_group
    weights = np.tile(measure.get("weights", np.ones(len(by_group[0]))), len(contrasts))
    return np.concatenate(contrasts), weights / weights.sum()


def under(study: Study, changes: Mapping[str, float]) -> Study:
    """The study with other values at paths such as "a.ed50" or "a.between.e0"."""
    groups = [dict(group) for group in study["groups"]]
    for path, value in changes.items():
        owner, key = path.split(".", 1)
        for group in groups:
            if group["name"] != owner and key not in study.get("shared", ()):
                continue
            if key in group["parameters"]:
                group["parameters"] = group["parameters"] | {key: value}
            elif key.startswith("between."):
                group["between"] = group.get("between", {}) | {key.split(".")[1]: value}
            else:
                group[key] = value
    return {key: x for key, x in study.items() if key != "scenarios"} | {"groups": groups}


def information(study: Study, result: Mapping[str, Any]) -> np.ndarray:
    """The information for one subject of a stored result's designs, with any earlier data."""
    total: Any = 0
    for group, design, share in zip(
        study["groups"], result["designs"], result["allocation"], strict=True
    ):
        completing = share * (1 - group.get("dropout", 0)) * np.array(design["weights"])
        total += np.tensordot(completing, informations(study, group, as_arms(design["points"])), 1)
        if earlier := group.get("observed"):
            own = informations(study, group, as_arms(earlier["points"]))
            total += np.tensordot(earlier["counts"], own, 1) / study["n"]
    return total


class _Tangents(NamedTuple):
    """Planes below a criterion, as functions of the share of all subjects on every arm."""

    value: float
    offsets: np.ndarray
    slopes: np.ndarray


def _tangents(study: Study, result: Mapping[str, Any]) -> _Tangents:
    """The criterion is convex, so its tangents at a design lie below it everywhere."""
    matrix = information(study, result)
    c, weights = contrast_gradients(study)
    solved = np.linalg.solve(matrix, c.T).T
    variances = (solved * c).sum(1)
    no_new_subjects = {
        "designs": result["designs"],
        "allocation": 0 * np.array(result["allocation"]),
    }
    earlier = information(study, no_new_subjects)
    offsets = 2 * variances - np.einsum("za,ab,zb->z", solved, earlier, solved)
    new = [
        informations(study, g, all_arms(study, g)) * (1 - g.get("dropout", 0))
        for g in study["groups"]
    ]
    slopes = -np.einsum("za,nab,zb->zn", solved, np.concatenate(new), solved, optimize=True)
    if (p := study.get("p", "inf")) == "inf":
        return _Tangents(variances.max(), offsets, slopes)
    value = (weights @ variances**p) ** (1 / p)
    chain = weights * (variances / value) ** (p - 1)
    return _Tangents(value, (chain @ offsets)[None], (chain @ slopes)[None])


def _constraints(study: Study, result: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, list]:
    """The equations and bounds that the shares on all arms must meet."""
    groups = study["groups"]
    counts = [len(next(iter(all_arms(study, group).values()))) for group in groups]
    members = np.repeat(np.eye(len(groups)), counts, 1)
    shares = np.array(result["allocation"])
    is_held = (
        "max_weights" in study or study.get("common_design") or any("design" in g for g in groups)
    )
    # With those options, the allocation is left as it was found, and only the designs are checked.
    if study.get("allocation") == "optimal" and not is_held:
        equations, totals = members.sum(0, keepdims=True), np.ones(1)
    else:
        equations, totals = members, shares
    bounds = []
    for group, count, share in zip(groups, counts, shares, strict=True):
        fixed = group.get("design", {}).get("weights")
        most = share * study["max_weights"] if "max_weights" in study else None
        bounds += [(0, most)] * count if fixed is None else [(share * x,) * 2 for x in fixed]
    if study.get("common_design"):
        same = np.kron(np.c_[shares[1:], -shares[0] * np.eye(len(groups) - 1)], np.eye(counts[0]))
        equations, totals = np.vstack([equations, same]), np.r_[totals, np.zeros(len(same))]
    return equations, totals, bounds


def value_and_lower_bound(study: Study, result: Mapping[str, Any]) -> tuple[float, float]:
    """The criterion of a stored result's designs, and a number that no allowed design is below.

    The bound is the least value of the criterion's tangents, from a linear program over all arms.
    For a maximin study, the scenarios' own optima are taken from the result.
    """
    scenarios = study.get("scenarios") or [{"set": {}}]
    planes = [_tangents(under(study, each["set"]), result) for each in scenarios]
    values = np.array([each.value for each in planes])
    prior = np.array([each.get("weight", 1.0) for each in scenarios])
    # The last unknowns are the heights above the planes: one for each scenario, or one for all.
    heights, costs, units = np.eye(len(planes)), prior / prior.sum() * values, values
    value = costs.sum()
    if study.get("robust") == "maximin":
        units = values * result["scenario_efficiencies"]
        heights, costs, value = np.ones((len(planes), 1)), np.ones(1), (values / units).max()
    below = np.vstack(
        [
            np.c_[each.slopes / unit, -np.tile(height, (len(each.offsets), 1))]
            for each, unit, height in zip(planes, units, heights, strict=True)
        ]
    )
    offsets = np.concatenate(
        [each.offsets / unit for each, unit in zip(planes, units, strict=True)]
    )
    equations, totals, bounds = _constraints(study, result)
    found = optimize.linprog(
        np.r_[np.zeros(len(bounds)), costs / value],
        below,
        -offsets,
        np.pad(equations, ((0, 0), (0, costs.size))),
        totals,
        bounds + [(None, None)] * costs.size,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    return float(value), float(found.fun * value)
