import numpy as np
import pytest
from helpers import execute_inline, mppilab, replayed_both_ways, run_inline, simulate

from mppilab.analysis import table
from mppilab.study import InputError, check, load_results, new
from mppilab.study.kinds.closed_loop.true_noise import truth_of
from mppilab.study.spec.load import load_study

SYSTEM = """\
import math
from pathlib import Path
import numpy as np
import jax.numpy as jnp
from mppilab.control import Metric, System

def build(gain=1.0, steps=1, table: Path = None):
    def dynamics(x, u):
        return x + gain * jnp.array([u[0], 0.0, 0.0])
    def cost(x, u):
        return x[0] ** 2
    offset = float(np.loadtxt(table)) if table else 0.0
    return System(dynamics=dynamics, cost=cost, start=[1, 0, offset], control_limits=[1], max_steps=5,
                  disturbance=np.eye(3)[:, :2], metrics={"third": Metric(lambda x, u: x[2], "last", "m")})
"""
PARTS = """\
import jax.numpy as jnp
from mppilab.control import Controller, Decision, Estimator
from constants import HALF

def controller(system, push=1.0):
    return Controller(lambda: (), lambda memory, x, covariance, noise: Decision(push * HALF * jnp.ones(1), memory))

def estimator(grid, size, level=1.0):
    scaled = lambda count, cell: count * level * jnp.eye(size)
    return Estimator(lambda: jnp.zeros(()), lambda count, cell, w, k: count + 1, scaled)
"""


def write(folder, system=SYSTEM, spec="environment: robot.py:build"):
    (folder / "robot.py").write_text(system)
    (folder / "spec.yaml").write_text(spec)
    return folder / "spec.yaml"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return x[0] ** 2", "return np.sin(x[0])", r"robot.py:11: `return np.sin.*a NumPy call"),
        ("return x[0] ** 2", "return 1.0 if x[0] > 0 else 0.0", r"robot.py:11: .*a Python `if`"),
        ("return x[0] ** 2", "return math.sqrt(gain)", r"robot.py:11: .*as `math`"),
        ("return x[0] ** 2", "return x ** 2", r"robot.py:10: `cost` must return a single number"),
        ("return x[0] ** 2", "x[0] ** 2", r"robot.py:10: .*returns None"),
        ("return x[0] ** 2", "return jnp.log(-x[0])", r"robot.py:10: `cost` is not finite at the start"),
        ("return x[0] ** 2", "return y", r"robot.py:11: .*NameError"),
        ("return x[0] ** 2", "return (", r"robot.py:\d+: .*SyntaxError"),
        ("x + gain * jnp.array([u[0], 0.0, 0.0])", "x[:2]", r"robot.py:8: `dynamics` must return shape \(3,\)"),
        ("[1, 0, offset]", "[1, 0, np.nan]", r"robot.py:7: `start` must be a list of finite"),
        ("def build", "def built", r"robot.py has no function 'build'. Did you mean 'built'"),
        ("steps=1,", "noise=0.1,", "`noise` is a key of every environment"),
        ("import math", "import jax; jax.config.update('jax_enable_x64', True)", "trials run in float32"),
        ('"third"', '"steps"', "cannot name a metric 'steps'"),
    ],
)
def test_check_reports_a_mistake_at_the_users_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        check(write(tmp_path, SYSTEM.replace(old, new)))


@pytest.mark.quick
def test_own_systems_controllers_estimators_and_data_plug_in(tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    (tmp_path / "constants.py").write_text("HALF = 0.5")
    (tmp_path / "offset.txt").write_text("7")
    spec = """
        trials: 3
        environment: {base: robot.py:build, table: offset.txt, noise: {std: 0}}
        controller: {kind: parts.py:controller, push: 0.4}
        estimator: {rule: parts.py:estimator, level: 2}
        plant: {parameters: {table: offset.txt}}
        sweep: {environment.gain: [1, 3]}
    """
    path, store = write(tmp_path, spec=spec), tmp_path / "store"
    results = load_results(run_inline(path, store))
    np.testing.assert_allclose(results.path_length, [[5 * 0.2] * 3, [5 * 0.6] * 3], rtol=1e-6)
    np.testing.assert_allclose(results.final_error, 5 * 2 * np.sqrt(2), rtol=1e-6)
    assert results.third.attrs["units"] == "m"
    assert list(table(store).query("metric == 'third'").estimate) == [7, 7]

    for name, text in (("offset.txt", "8"), ("constants.py", "HALF = 0.6"), ("robot.py", SYSTEM + "# edited")):
        original = (tmp_path / name).read_text()
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match=f"{name}: was edited"):
            run_inline(path, store)
        (tmp_path / name).write_text(original)
    (tmp_path / "robot.py").write_bytes(b"\xef\xbb\xbf" + SYSTEM.replace("\n", "\r\n").encode())
    assert execute_inline(load_study(path), store) == 0


STYLED = """\
from pathlib import Path
import numpy as np
import jax.numpy as jnp
from mppilab.control import System
from .constants import HALF

def build(w=np.array([1.0, 2.0]), b=jnp.ones(2), mass=1, cells=(0, 1), act=jnp.tanh, start=(0.0, 0.0),
          table=Path(__file__).parent / "offset.txt"):
    offset = float(table.read_text())
    value = lambda x, u: jnp.sum(2 * w + b) * mass + act(0.0) + offset * HALF
    return System(dynamics=lambda x, u: x + u, cost=lambda x, u: x @ (w * x), start=start, control_limits=[1, 1],
                  cell_coordinates=cells, max_steps=2, metrics={"worth": (value, "last")})
"""


def test_parameters_arrive_as_their_defaults_suggest(tmp_path):
    for name, text in (("constants.py", "HALF = 0.5"), ("offset.txt", "200"), ("__init__.py", "")):
        (tmp_path / name).write_text(text)
    spec = (
        "environment: {base: robot.py, mass: 1.5}\ncontroller: {horizon: 1}\nsweep: {environment.w: [[1, 2], [3, 4]]}"
    )
    assert list(simulate(write(tmp_path, STYLED, spec), 1)["worth"][:, 0]) == [112, 124]
    assert set(load_study(tmp_path / "spec.yaml").files) == {"robot.py", "constants.py", "offset.txt"}


def test_an_importable_module_plugs_in(tmp_path, monkeypatch):
    package = tmp_path / "my_lab"
    package.mkdir()
    (package / "__init__.py").write_text("START = 4.0")
    (package / "robots.py").write_text("from . import START\n" + SYSTEM.replace("[1, 0,", "[START, 0,"))
    monkeypatch.syspath_prepend(tmp_path)
    study = load_study({"environment": "my_lab.robots:build"})
    assert study.points[0].settings.data["environment"]["start"] == [4, 0, 0]
    assert study.has_user_code


def test_reading_a_store_never_runs_its_code(tmp_path):
    sign, store = tmp_path / "ran", tmp_path / "store"
    run_inline(write(tmp_path, SYSTEM + f"Path({str(sign)!r}).touch()"), store, trials=3)
    sign.unlink()
    (tmp_path / "robot.py").unlink()
    for command in (["status"], ["table"], ["report", "--out", tmp_path / "report.html"]):
        mppilab(command[0], store, *command[1:])
    assert "--trust-code" in mppilab("resume", store, "--trials", 4, status=2).stderr
    assert "--trust-code" in mppilab("replay", store, "--trial", 0).stderr
    assert not sign.exists()
    assert replayed_both_ways(store, 1, tmp_path / "path.png", trust_code=True).matches
    assert sign.exists()


@pytest.mark.parametrize("protocol", ["calibration", "learning"])
def test_a_users_system_gets_every_protocol(tmp_path, protocol):
    spec = f"protocol: {protocol}\nenvironment: robot.py:build\nestimator: running_mean\nlearning: {{episodes: 400}}"
    spec += "\ncontroller: {rollouts: 8, horizon: 2}\nroute: {passes: 20}"
    results = load_results(run_inline(write(tmp_path, spec=spec), tmp_path / "store", trials=2))
    assert results.estimate.shape == (2, 10, 1, 2, 2)
    most_visited = results.estimate.isel(trial=0, cell_y=0).isel(cell_x=results.visits[0, :, 0].argmax("cell_x"))
    np.testing.assert_allclose(most_visited, 0.01 * np.eye(2), atol=0.002)


def test_a_measured_field_reaches_the_plant(tmp_path):
    field = np.tile([[0.5, 0.2], [0.2, 0.3]], (2, 1, 1, 1)) * np.array([1, 4]).reshape(2, 1, 1, 1)
    np.save(tmp_path / "wind.npy", field)
    path = write(
        tmp_path, spec="protocol: calibration\nestimator: running_mean\nenvironment: {noise: {file: wind.npy}}"
    )
    study = load_study(path)
    np.testing.assert_allclose(truth_of(study.points[0].settings, study.files).first[[0, 99]], field[:, 0], rtol=1e-6)
    np.testing.assert_allclose(simulate(path, 20)["estimate"][0, :, [1, 8]].mean(axis=(1, 2)), field[:, 0], rtol=0.1)


def test_the_template_is_short_and_valid(tmp_path):
    spec, code = new(tmp_path / "my robot", system=True)
    assert len(check(spec)) == 2
    assert len([line for line in code.read_text().splitlines() if line.strip()]) <= 30
