import codecs
import json

import numpy as np
import pytest
from helpers import IN_MUJOCO

from mppilab.study import InputError, MppilabWarning, check, new
from mppilab.study.files.noise_fields import read_field
from mppilab.study.spec.load import load_study
from mppilab.study.spec.source import bundled_names

CLEAN = """\
name: café study
trials: 10000
environment: uav
controller: {rollouts: 32, temperature: 1.0}
estimator:
  beta: 0.001
sweep:
  controller.covariance: [adaptive, fixed]
"""
AS_DATA = {
    "sweep": {"controller.covariance": ["adaptive", "fixed"]},
    "name": "café study",
    "trials": 10000,
    "controller": {"rollouts": 32},
}
SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "json with tabs": json.dumps(AS_DATA, indent="\t").encode(),
    "json with a comment": b"// mine\n" + json.dumps(AS_DATA).encode(),
    "a code fence": f"```yaml\n{CLEAN}```\n".encode(),
    "document marks": f"---\n{CLEAN}...\n".encode(),
}
TYPED = [
    ("0.001", "1e-3"),
    ("10000", "1e4"),
    ("10000", "10_000"),
    ("10000", '"1e4"'),
    ("32", "'32'"),
    ("1.0", "1"),
    ("uav", "UAV"),
    ("uav", "ｕａｖ"),
    ("32", "３２"),
    ("uav", "“uav”"),
    ("uav", "{base: uav, goal: [3.5, 3.5], grid: 10, control_limits: [3, 3]}"),
    ("adaptive", "Adaptive"),
    ("rollouts: 32,", "rollouts: 32, exploration: none, noise_correlation: None,"),
    ("é", "e\u0301"),
    ("  beta", "\u00a0\u00a0beta"),
    ("beta: ", "beta:\t"),
    ("estimator:\n  beta", "estimator.beta"),
    ("  controller.covariance", "  controller:\n    covariance"),
    ("{rollouts: 32,", "{<<: {rollouts: 32},"),
]
MISTAKES = [
    ("trails: 5", ":1: trails: unknown key. Did you mean 'trials'"),
    ("seed: 1\ncontroller:\n  rolouts: 5", ":3: controller.rolouts: unknown key. Did you mean 'rollouts'"),
    ("environment: {noise: {sdt: 1}}", "environment.noise.sdt: unknown key. Did you mean 'std'"),
    ("environment: uva", ":1: environment: .*Did you mean 'uav'"),
    ("controller: {covariance: adaptve}", "Did you mean 'adaptive'"),
    ("sweep:\n  controller.temprature: [1, 2]", ":2: controller.temprature: .*'temperature'"),
    ("sweep:\n  controler.horizon: [1, 2]", ":2: .*Did you mean 'controller'"),
    ("seed: 1\ntrials: 5\nseed: 2", ":3: seed: is repeated from line 1"),
    ("controller: {rollouts: 32}\ncontroller.rollouts: 64", ":2: controller.rollouts: is repeated from line 1"),
    ("environment: {start: {low: [-4, -4, 0, 0], high: [-4, -3, 0, 0]}, start_spread: 1}", "cannot go with"),
    ("sweep: {controller: {a: {kind: mppi}, b: {kind: cem}}}", "a name of its own"),
    ("controller:\n\trollouts: 5", ":2: rollouts: is indented with a tab"),
    ("controller:\n  temperature: 0,5", ":2: controller.temperature: 0,5 has a comma"),
    ("controller: {temperature: 0,5}", "controller.temperature: has a comma"),
    ("sweep: {controller.temperature: [0,5, 1,5]}", "has a comma"),
    ("estimator: {beta: .nan}", "estimator.beta: must be a finite number"),
    ("trials: 0", "trials: must be greater than or equal to 1"),
    ("trials: 2.5", "trials: must be a whole number"),
    ("trials: true", "trials: cannot be true or false"),
    ("trials:", "trials: has no value"),
    ("sweep:\n  controller.horizon:\n    - 5\n    - -3", ":4: controller.horizon: must be greater"),
    ("environment: {noise: {covariance: [[1, 2], [2, 1]]}}", "covariance: is not positive definite"),
    ("environment: {noise: {covariance: [[1]]}}", "covariance: needs 2 entries"),
    ("environment: {start: [0, 0]}", "environment.start: needs 4 entries"),
    ("seed: 1\nenvironment:\n  start: [-1.5, -1.2, 0, 0]", ":3: environment.start: is inside an obstacle"),
    ("environment: {start: {low: [-4, -4, 0, 0], high: [-1.5, -1, 0, 0]}}", "can be drawn inside an obstacle"),
    ("environment: {obstacles: [{disk: [0, 0, 1]}]}", "Did you mean 'disc'"),
    ("environment: {obstacles: [{disc: [0, 0, -1]}]}", "radius"),
    ("environment: {obstacles: [{disc: [0, 1]}]}", "2 coordinates"),
    ("environment: {obstacles: [{box: [[1, 0], [0, 1]]}]}", "low below high"),
    ("environment: {noise: {file: absent.npy}}", "there is no file 'absent.npy'"),
    ("sweep: {controller.horizon: []}", "has no values"),
    ("sweep: {controller.temperature: [1, 2, 1.0]}", "repeats the value 1"),
    ("sweep: {environment: [uav, UAV]}", "repeats the value uav"),
    ("sweep: {estimator.beta: {logspace: [-4, -2, 3]}}", "not their exponents"),
    ("sweep: {trials: [1, 2]}", "cannot be swept"),
    ("sweep: {route.dwell: [1, 2]}", "has no effect"),
    ("sweep: {seed: [1], other: {a: {seed: 2}}}", "so does the axis seed"),
    ("sweep: {a/b: {x: {seed: 2}}}", "cannot name an axis"),
    ("plant: {parameters: {mass: 2}}", "plant.parameters.mass: unknown key"),
    ("precision: {metric: gaol_rate, half_width: 0.1}", "Did you mean 'goal_rate'"),
    ("estimator: {initial_std: 9}", "within estimator.bounds"),
    ("seed: [1", "not valid YAML"),
    ("", "a spec is a mapping"),
    ("seed: 1\n---\nseed: 2", "a second document"),
    ("controller: {rollouts: 1000000, horizon: 500}", "would need 24 GB of memory"),
    ("sweep: {seed: {linspace: [1, 1000, 1000]}, estimator.k0: {linspace: [1, 2, 1000]}}", "1,000,000 points"),
    ("protocol: calibration\ntrials: 1e9", "would store .* TB"),
    ("protocol: calibration\nroute: {dwell: 1e6}\nrecord: {every: 1}", "one trial would store"),
    (
        "a: &a [1,1,1,1,1,1,1,1,1]\n"
        + "".join(f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)),
        "aliases",
    ),
    ("a: &a [*a]", "aliases"),
    ("#" * (1 << 21), "larger than a spec may be"),
]


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "mon étude" / "spec 1.yaml"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_study(path, **options)

    return load


@pytest.mark.parametrize("form", SAVED)
def test_a_spec_reads_the_same_however_it_was_saved(load, form):
    assert load(SAVED[form]) == load(CLEAN)


@pytest.mark.parametrize(("clean", "typed"), TYPED)
def test_a_spec_reads_the_same_however_it_was_typed(load, clean, typed):
    assert repr(load(CLEAN.replace(clean, typed))) == repr(load(CLEAN))


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match=r":1: .*Save the file as UTF-8"):
        load(CLEAN.encode("cp1252"))


def test_mistakes_are_reported_together_and_once(load):
    text = "trials: -1\nenvironment: {gaol: [1, 1]}\nestimator: {beta: '0,1'}\n"
    text += "controller:\n  horizon: 0\n  temperature: hot\n"
    with pytest.raises(InputError, match="5 mistakes") as raised:
        load(text + "sweep: {seed: [1, 2, 3]}")
    assert [line.split(":")[1] for line in str(raised.value).splitlines()[1:]] == ["1", "2", "3", "5", "6"]


def test_axes_multiply_and_are_named(load):
    study = load("""
        route: {kind: lawnmower, dwell: 43, passes: 2}
        environment: {goal: [3, 3]}
        sweep:
          environment: [uav, ugv]
          estimator.beta: {logspace: [1e-4, 1e-2, 3]}
          environment.noise.scale: {linspace: [1, 2, 2]}
          controller.exploration.scale: [1]
          budget:
            no: {controller.rollouts: 32, controller.horizon: 10}
            1.10: {controller: {rollouts: 512}}
    """)
    assert {axis.dim: axis.labels for axis in study.axes} == {
        "environment": ("uav", "ugv"),
        "beta": (1e-4, 1e-3, 1e-2),
        "environment.noise.scale": (1, 2),
        "controller.exploration.scale": (1,),
        "budget": ("no", "1.10"),
    }
    last = study.points[-1].settings.data
    assert len(study.points) == 24
    assert (last["controller"]["rollouts"], last["controller"]["horizon"], last["estimator"]["beta"]) == (512, 15, 0.01)
    assert (last["environment"]["goal"], last["environment"]["q_p"], last["environment"]["noise"]["scale"]) == (
        [3, 3],
        10,
        2,
    )
    assert last["environment"]["noise"]["regions"][0]["std"] == 0.6


def test_each_protocol_has_its_regime():
    regimes = {
        name: load_study({"protocol": name}).points[0].settings.data["estimator"] for name in ("episode", "calibration")
    }
    assert [(each["alpha0"], each["k0"], each["initial_std"]) for each in regimes.values()] == [
        (60, 62, 0.25),
        (30000, 30121, 2),
    ]


def test_overrides_set_keys_and_narrow_axes(load):
    changes = ["controller.rollouts=1e2", "controller.covariance=oracle", "sweep.seed=[1, 2]", "environment=ugv"]
    study = load(CLEAN, trials=7, overrides=changes)
    assert [axis.labels for axis in study.axes] == [("oracle",), (1, 2)]
    assert (study.trials, study.points[0].settings.data["controller"]["rollouts"]) == (7, 100)
    assert study == load(
        CLEAN,
        overrides={
            "controller.rollouts": 100,
            "controller.covariance": "oracle",
            "sweep.seed": range(1, 3),
            "environment": "ugv",
            "trials": 7,
        },
    )
    with pytest.raises(InputError, match="KEY=VALUE"):
        load(CLEAN, overrides=["rollouts"])


def test_an_override_reaches_a_nested_axis_and_is_never_shadowed(load):
    spec = "sweep: {controller: {rollouts: [32, 64]}, mood: {a: {controller.temperature: 2}, b: {}}}"
    study = load(spec, overrides=["controller={rollouts: 256}", "mood=b"])
    assert [axis.labels for axis in study.axes] == [(256,), ("b",)]
    with pytest.raises(InputError, match="the axis mood sets it too"):
        load(spec, overrides=["controller.temperature=5"])


def test_a_part_of_the_noise_joins_the_whole_in_any_order(load):
    for spec in (
        "environment.noise.scale: 3\nenvironment: {noise: 0.05}",
        "environment.noise: 0.05\nsweep: {environment.noise.scale: [3]}",
    ):
        noise = load(spec).points[0].settings.data["environment"]["noise"]
        assert (noise["std"], noise["scale"], noise["regions"]) == (0.05, 3, [])


def test_a_key_of_another_controller_is_passed_over():
    study = load_study({"controller": {"temperature": 3}, "sweep": {"controller": ["mppi", "lqr"]}})
    assert [point.settings.data["controller"].get("temperature") for point in study.points] == [3, None]
    with pytest.warns(MppilabWarning, match="controller.temperature has no effect"):
        load_study({"controller": {"kind": "cem", "temperature": 3}})


@pytest.mark.parametrize(
    "content",
    [
        "0.1,0.2,0.3\n0.4,0.5,0.6",
        "\ufeffWind, m/s²\r\n\r\n0,1;0,2;0,3;\r\n0,4;0,5;0,6;\r\n;;;\r\n",
        ",0,1,2\n0,0.1,0.2,0.3\n1,0.4,0.5,0.6\n",
        'a,b,c\n"0.1", 2e-1, .3\n0.4,0.5,0.6\n',
        "# measured\n0.1  0.2 0.3\n0.4 0.5 0.6\n",
        "0.1\t0.2\t0.3\n0.4\t0.5\t0.6\n".encode("utf-16"),
    ],
)
def test_a_measured_field_reads_as_spreadsheets_save_it(content):
    field = read_field("wind.csv", content if isinstance(content, bytes) else content.encode(), 2, 2)
    np.testing.assert_allclose(np.sqrt(field[..., 1, 1]), [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "message"), [("1,2\n3", ":2: has 1 values"), ("1,2\n3,x", ":2: 'x'"), ("1,-2", "negative")]
)
def test_a_wrong_measured_field_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_field("wind.csv", content.encode(), 2, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mppilab.study.errors.MppilabWarning")
@pytest.mark.parametrize("name", [name for name in bundled_names() if name not in IN_MUJOCO])
def test_every_bundled_study_is_valid(name):
    assert check(name).attrs["name"] == name


def test_new_writes_a_valid_spec_and_overwrites_nothing(tmp_path):
    (path,) = new(tmp_path / 'no: "1e3" #é')
    assert check(path).attrs["name"] == 'no: "1e3" #é'
    with pytest.raises(InputError, match="exists already"):
        new(path)
