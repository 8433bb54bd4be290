"""MuJoCo models as systems. MuJoCo is imported only once a model is asked for."""
