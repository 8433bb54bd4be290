"""A plain Python function, submitted to a real cluster."""

import numpy as np
from plain_studies import seeds_of, written

from mppilab.study import load_results, status

CODE = """
from beside import OFFSET

def episode(seed, data: Path):
    return np.random.rand() + OFFSET + float(data.read_text())
"""


def test_a_function_travels_with_its_module_and_its_data(cluster, bucket, tmp_path):
    cluster.add(num_cpus=1)
    (tmp_path / "beside.py").write_text("OFFSET = 10")
    (tmp_path / "data.txt").write_text("200")
    spec = written(tmp_path, CODE, function={"data": "data.txt"})
    cluster.command("submit", spec, "--store", bucket, "--follow")
    results = load_results(bucket)
    np.testing.assert_allclose(results.value, [np.random.RandomState(seed).rand() + 210 for seed in seeds_of(results)])


def test_a_submitted_question_stops_each_point_at_its_verdict(cluster, bucket, tmp_path):
    cluster.add(num_cpus=1)
    code = "def episode(seed, risk=0.0):\n    return {'crashed': bool(np.random.rand() < risk)}"
    keys = {"trials": 50_000, "sweep": {"function.risk": [0.0, 0.9]}, "decide": {"require": "crashed <= 0.1"}}
    cluster.command("submit", written(tmp_path, code, **keys), "--store", bucket, "--follow")
    points = status(bucket)
    assert list(points.verdict) == ["met", "missed"]
    assert points.done.max() < 200
