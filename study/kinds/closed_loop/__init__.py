"""What `episode`, `calibration` and `learning` share: a system, a plant and an estimator, compiled by JAX."""
