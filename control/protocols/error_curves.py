"""The three measures of the estimator's error that a study stores as curves."""

import jax.numpy as jnp
from jax import Array

from mppilab.control.tuned.lanes import computed_once, lane_sum


def error_curves(cell_errors: Array, visited: Array) -> dict[str, Array]:
    errors = computed_once(cell_errors)
    return {
        "estimator_error": lane_sum(errors) / len(errors),
        "max_error": jnp.max(errors),
        "visited_error": errors[visited],
    }
