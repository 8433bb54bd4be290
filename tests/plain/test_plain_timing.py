"""`timing` of code that sleeps, whose least time is therefore known."""

import pytest
from helpers import run_inline

from mppilab import analysis

pytestmark = pytest.mark.slow

FUNCTION = """
import time

def episode(seed):
    if seed % 2:
        raise RuntimeError("at once")
    time.sleep(0.05)
    return 1.0
"""

CONTROLLER = """
import time
from mppilab.control import plain_python

@plain_python
def build(system, pause=0.01):
    def act(x, t):
        time.sleep(pause)
        return system.nominal
    return act
"""


@pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")
def test_failed_trials_do_not_flatter_a_functions_time(tmp_path):
    (tmp_path / "sim.py").write_text(FUNCTION)
    (tmp_path / "spec.yaml").write_text("trials: 8\nfunction: sim.py:episode\n")
    frame = analysis.timing(run_inline(tmp_path / "spec.yaml", tmp_path / "store"), trust_code=True)
    assert frame.step_low.item() > 0.045
    assert "µs a trial" in analysis.render(frame)


def test_a_plain_controller_is_timed_over_whole_episodes(tmp_path):
    (tmp_path / "idle.py").write_text(CONTROLLER)
    (tmp_path / "spec.yaml").write_text(
        "trials: 3\nenvironment: {base: uav, max_steps: 10}\ncontroller: idle.py:build\n"
    )
    frame = analysis.timing(run_inline(tmp_path / "spec.yaml", tmp_path / "store"), trust_code=True)
    assert frame.step_low.item() > 0.009
    assert frame.steps_timed.item() == 30
