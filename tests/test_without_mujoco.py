"""MuJoCo is an extra. tests/mujoco has what it adds."""

import subprocess
import sys

import pytest

from mppilab.study import InputError, check


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco.batch", None)
    with pytest.raises(InputError, match=r"^hopper:\d+: environment: this needs MuJoCo.*pip install '\.\[mujoco\]'\.$"):
        check("hopper")


def test_nothing_else_imports_it():
    script = "import sys, mppilab.control as control, mppilab.study as study, mppilab.workers.cluster.trial_runner\n"
    script += "[getattr(control, name) for name in control.__all__], study.bundled(), study.check('pendulum')\n"
    script += "import mppilab.analysis.scenes.replays\nsys.exit('mujoco' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


@pytest.mark.parametrize(
    ("spec", "message"),
    [({"environment": {"engine": "mjx"}}, "unknown key"), ({"plant": {"mass_scale": 2}}, "is for a MuJoCo system")],
)
def test_other_systems_have_none_of_its_keys(spec, message):
    with pytest.raises(InputError, match=message):
        check(spec)
