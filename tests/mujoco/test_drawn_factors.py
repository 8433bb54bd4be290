"""A plant's factors under each law, as the store holds them and as its model gets them."""

import jax
import numpy as np

from mppilab.control import hopper
from mppilab.control.engines.changes import drawn_changes
from mppilab.control.stream import stream_key
from mppilab.control.words import Purpose
from mppilab.study.kinds.closed_loop.programs.inputs import prepared_world
from mppilab.study.kinds.registry import kind_of
from mppilab.study.spec.load import load_study


def test_the_stored_factors_are_those_that_scale_the_model():
    plant = {"mass_scale": {"trunk": {"choice": [0.5, 2]}}, "gain_scale": {"log_uniform": [0.1, 10]}}
    study = load_study({"environment": "hopper", "plant": plant})
    settings, model = study.points[0].settings, hopper().engine.model
    assert {"mass_scale.trunk", "gain_scale"} <= {each.name for each in study.draws}
    stored, ready = kind_of(study).drawn(settings, study.files, 0, 50), prepared_world(settings, study.files)
    changes = jax.vmap(
        lambda trial: drawn_changes(
            model, ready["plant"]["factors"], 1, stream_key(ready["seed"], trial, Purpose.MODEL)
        )
    )(np.arange(50, dtype=np.uint32))
    masses, gains = stored["plant.mass_scale.trunk"][:, 0], stored["plant.gain_scale"][:, 0]
    assert set(masses) == {0.5, 2} and 0.1 <= gains.min() < 0.3 and 3 < gains.max() <= 10
    np.testing.assert_array_equal(changes.mass[:, model.names("body").index("trunk")], masses)
    np.testing.assert_allclose(changes.gain[:, 0], gains, rtol=1e-5)
