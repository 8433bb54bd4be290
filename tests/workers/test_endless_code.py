"""The user's Python, where it does not return while the spec is checked."""

import signal
import time

import jax
import pytest

from mppilab.study import InputError, MppilabWarning
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.builders import find_builder
from mppilab.workers.checked_study import checked_study
from mppilab.workers.endless_code import EndlessCode, endless_code_stopped

SOURCE = b"""\
import time

def endless(x):
    while True: pass

def brief(x):
    time.sleep(0.2)
"""


def users(name):
    return find_builder("environment", f"robot.py:{name}", HeldFiles.of({"robot.py": SOURCE}))


def test_a_build_that_never_returns_is_refused_at_its_line(tmp_path):
    (tmp_path / "robot.py").write_text("def build():\n    while True: pass\n")
    with (
        pytest.warns(MppilabWarning, match=r"robot\.py:2 has not returned"),
        pytest.raises(InputError, match=r"robot\.py:2: `while True: pass`.*did not return in 2 s"),
    ):
        checked_study({"environment": str(tmp_path / "robot.py")}, timeout=2)


@pytest.mark.filterwarnings("ignore:robot.py")
def test_one_traced_call_is_limited_and_many_brief_ones_are_not():
    before, brief = signal.getsignal(signal.SIGALRM), users("brief")
    with endless_code_stopped(1, 600):
        end = time.monotonic() + 3
        while time.monotonic() < end:
            jax.eval_shape(lambda x: brief(x), 0.0)
        with pytest.raises(EndlessCode):
            jax.eval_shape(users("endless"), 0.0)
    assert signal.getsignal(signal.SIGALRM) == before
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_metric_that_never_returns_is_named_and_leaves_the_other_points_to_run(tmp_path):
    (tmp_path / "robot.py").write_text(
        "from mppilab.control import Metric, System\n"
        "def build(mode='ok'):\n"
        "    def top(x, u):\n"
        "        while mode == 'hang': pass\n"
        "        return x[0]\n"
        "    return System(dynamics=lambda x, u: x + u, cost=lambda x, u: x @ x, start=[0], control_limits=[1],\n"
        "                  metrics={'top': Metric(top, 'max')})\n"
    )
    spec = {"environment": str(tmp_path / "robot.py"), "sweep": {"environment.mode": ["hang", "ok"]}}
    with pytest.warns(MppilabWarning, match=r"robot\.py:4 has not returned"):
        assert len(checked_study(spec, timeout=2).points) == 2
