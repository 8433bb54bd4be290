"""The projects in `examples`, run by the commands in their READMEs.

tests/plain/test_other_libraries.py runs the two that need PyTorch.
"""

import re

from helpers import ROOT, warnings_in
from manual_pages import follow


def followed(project, folder, **options):
    output, said = follow(ROOT / "examples" / project / "README.md", folder, **options)
    assert not [line for line in warnings_in(said) if "these are the kept trials" not in line]
    return output


def test_a_margin_keeps_the_ferry_off_the_piers(tmp_path):
    assert re.search(r"^0\.1 +300 +-0\.\d+ \[-0\.\d+, -0\.\d+\]", followed("jax_system", tmp_path), re.M)
    assert (tmp_path / "paths.png").exists()


def test_a_load_keeps_the_arm_from_its_mark(tmp_path):
    assert re.search(r"^2 +30 +0\.\d+ \[0\.\d+, 0\.\d+\]", followed("mujoco_task", tmp_path), re.M)
    assert (tmp_path / "arm.gif").exists()


def test_logs_become_a_comparison_and_a_report(tmp_path):
    followed("imported_logs", tmp_path, exact=True)
    assert "gravel" in (tmp_path / "report.html").read_text()
