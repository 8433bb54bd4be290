"""Intervals for rates and means. They are written in `study`, whose stopping rule needs them too."""

from mppilab.study.intervals import Interval, bounded_mean_interval, mean_interval, rate_interval

__all__ = ["Interval", "bounded_mean_interval", "mean_interval", "rate_interval"]
