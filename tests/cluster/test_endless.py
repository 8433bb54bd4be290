"""Points that never return, through the real command."""

import pytest
from helpers import mppilab

from mppilab.study import status

ROBOT = """\
import dataclasses, sys, time
import jax, jax.numpy as jnp
from mppilab.control import Metric, pendulum

def build(mode="sound"):
    def watched(x, u):
        if mode == "loop":
            return jax.lax.while_loop(lambda a: a >= 0, lambda a: jnp.abs(jnp.cos(a)), jnp.abs(x[0]))
        while mode == "python" and "worker" in sys.argv[0]:
            pass
        if mode == "slow":
            return jax.pure_callback(lambda a: time.sleep(12) or a, x[0], x[0], vmap_method="sequential")
        return x[0]
    return dataclasses.replace(pendulum(), max_steps=2, metrics={"watched": Metric(watched, "max")})
"""


def run(folder, modes, *options, trials=4, **more):
    (folder / "robot.py").write_text(ROBOT)
    spec = (
        f"{{trials: {trials}, environment: robot.py, controller: {{horizon: 2}}, sweep: {{environment.mode: {modes}}}}}"
    )
    (folder / "spec.yaml").write_text(spec)
    return mppilab("run", "spec.yaml", "--store", "store", *options, cwd=folder, **more).stderr


@pytest.mark.parametrize(("mode", "workers"), [("loop", 1), ("loop", 2), ("python", 1)])
def test_an_endless_point_is_named_and_the_sound_one_finishes(tmp_path, mode, workers):
    said = run(tmp_path, f"[{mode}, sound]", "--workers", workers, "--timeout", 8, status=1)
    assert f"error at mode={mode}" in said
    assert "did not return" in said
    assert ("robot.py:9" in said or "robot.py:10" in said) == (mode == "python")
    assert list(status(tmp_path / "store").missing) == [4, 0]


def test_a_slow_trial_is_named_and_waited_for(tmp_path):
    said = run(tmp_path, "[slow]", "--workers", 1, trials=1)
    assert "mode=slow has returned no trial after" in said
    assert "0/1 trials, running" in said
    assert not status(tmp_path / "store").missing.any()
