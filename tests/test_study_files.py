import copy
import json

import pytest

import curvedesign_jax as cd

from .helpers import python, refused

STUDY = """space = [0, 1]
p = "inf"
allocation = [0.25, 0.75]

[[groups]]
name = "Zürich"
model = "emax"
parameters = { e0 = 0.0, emax = 1.0, ed50 = 0.2 }

[[groups]]
name = "b"
model = "sigmoid_emax"
parameters = { e0 = 0, emax = 1, ed50 = 0.5, hill = 2 }
sigma = 1.5
design = { points = [0, 0.3, 0.6, 1], weights = [0.1, 0.2, 0.3, 0.4] }

[[scenarios]]
set = { "b.hill" = 3 }
"""


def load(tmp_path, content):
    path = tmp_path / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cd.load(path).to_dict()


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode("utf-8-sig"),
        STUDY.encode("utf-16"),
        STUDY.replace("\n", "\r\n").encode("cp1252"),
        STUDY.replace('"emax"', '"Emax"')
        .replace("sigmoid_emax", "sigEmax")
        .replace("ed50", "ED50"),
        STUDY.replace('"inf"', "Inf"),
        STUDY.replace('"inf"', '"Inf"')
        .replace("sigma = 1.5", 'Sigma = "1.5"')
        .replace("1.0,", "1,"),
        STUDY.replace("0.25, 0.75", '"25%", "75 %"').replace(
            "0.1, 0.2, 0.3, 0.4", "10, 20, 30, 40"
        ),
        STUDY.replace('"b.hill"', "b.hill"),
    ],
    ids=range(8),
)
def test_studies_as_people_type_them_read_the_same(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, STUDY)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 1]", "[1, 0]", "line 1: space"),
        ('"sigmoid_emax"', '"sigmoid"', "line 12: In group 'b'.*Did you mean 'sigmoid_emax'"),
        ("sigma = 1.5", "sigm = 1.5", "line 14: .*Did you mean 'sigma'"),
        ("sigma = 1.5", 'sigma = "1,500"', "line 14: .*sigma must be a number"),
        ("sigma = 1.5", "sigma = true", "line 14: .*sigma must be a number"),
        ("sigma = 1.5", "sigma = 1,5", "not valid TOML.*line 14"),
        (", hill = 2", "", "line 13: .*lack hill"),
        ("0.3, 0.4]", "0.3, 0.5]", "line 15: .*weights must sum to 1"),
        ('p = "inf"', "format = 2", "line 2: .*Upgrade"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, message):
    with refused(message):
        load(tmp_path, STUDY.replace(old, new))


def test_a_repeated_json_key_is_not_dropped_in_silence(tmp_path):
    with refused("p is given twice"):
        load(tmp_path, '{"p": 1, "p": 2}')


def test_any_value_anywhere_gives_a_problem_or_a_clear_error(tmp_path):
    study = load(tmp_path, STUDY) | {
        "n": 10,
        "shared": ["e0"],
        "region": [0, 1],
        "common_design": False,
    }
    junk = [
        None,
        True,
        -1,
        1e400,
        10**400,
        "",
        "x",
        [],
        [[1], [1, 2]],
        [None],
        ["a"],
        {},
        {"a": {}},
        [{}],
        [1, 2, 3],
    ]

    def places(node, path=()):
        children = (
            node.items()
            if isinstance(node, dict)
            else enumerate(node)
            if isinstance(node, list)
            else ()
        )
        for key, child in children:
            yield (*path, key)
            yield from places(child, (*path, key))

    errors = 0
    for *parents, key in places(study):
        for value in junk:
            broken = node = copy.deepcopy(study)
            for parent in parents:
                node = node[parent]
            node[key] = value
            try:
                json.dumps(cd.Problem.from_dict(broken).to_dict(), allow_nan=False)
            except cd.CurveDesignError:
                errors += 1
    assert errors > 500


def test_scenarios_that_swap_models_survive_a_round_trip(problem):
    swap = cd.Scenario(
        {
            "a.model": cd.models.formula("e0 + k * t", {"e0": 0, "k": 1}),
            "a.k": 2,
            "b.model": cd.models.emax(0, 1, 2, known=["e0"]),
        }
    )
    stored = cd.Problem(problem.groups, space=(0, 1), scenarios=[swap]).to_dict()
    assert stored["scenarios"][0]["set"]["a.k"] == 2
    assert cd.Problem.from_dict(stored).to_dict() == stored


def test_sizes_past_the_limits_are_refused_within_a_cap_on_memory_and_time(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(10**10)
    (tmp_path / "deep.json").write_text("[" * 10**6)
    (tmp_path / "dots.toml").write_text("a" + ".a" * 10**6 + " = 1")
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
import curvedesign_jax as cd
from tests.helpers import make, refused
many = cd.scenarios({{"a.ed50": (0.1, 1)}}, 2000)
for attempt in (
    lambda: cd.load({str(tmp_path / "huge.toml")!r}),
    lambda: cd.load({str(tmp_path / "deep.json")!r}),
    lambda: cd.load({str(tmp_path / "dots.toml")!r}),
    lambda: cd.models.polynomial(range(10**5)),
    lambda: make(doses=list(range(10_001))),
    lambda: make(n=10**12),
    lambda: cd.scenarios({{"a.ed50": (0.1, 1), "b.delta": (0.1, 1)}}, 2000),
    lambda: cd.solve(make(), particles=10**9),
    lambda: cd.solve(make(), mesh=10**9),
    lambda: cd.solve(cd.Problem(make().groups, (0, 1), scenarios=many), mesh=10**5),
    lambda: cd.grid({{"a.ed50": range(10**5), "p": range(10**5)}}),
    lambda: cd.simulate(make(), n=100, trials=10**6, replicates=10**6),
):
    with refused("limit|too deeply"):
        attempt()
    print("refused")
"""
    assert python(code).count("refused") == 12
