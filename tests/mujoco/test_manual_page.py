import re
import subprocess

import imageio_ffmpeg
from helpers import ROOT


def test_the_manual_goes_from_a_model_to_a_paired_comparison_and_a_video(tmp_path):
    page, output = (ROOT / "docs" / "mujoco.md").read_text(), ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if name := re.match(r"(?:#|<!--) (beam\.\w+)", block):
            (tmp_path / name[1]).write_text(block)
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", block], cwd=tmp_path, capture_output=True, text=True, timeout=600)
            assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
            output += done.stdout
    assert re.search(r"core-hours: about 0\.\d+", output)
    assert re.search(r"predictive_sampling +20 +-?\d\S* \[-?\d\S*, -?\d\S*\]", output)
    assert "matches the store" in output
    assert imageio_ffmpeg.count_frames_and_secs(str(tmp_path / "beam.mp4"))[0] > 10
