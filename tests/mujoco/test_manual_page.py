import re

import imageio_ffmpeg
from helpers import warnings_in
from manual_pages import follow


def test_the_manual_goes_from_a_model_to_a_paired_comparison_and_a_video(tmp_path):
    output, said = follow("mujoco.md", tmp_path)
    assert not warnings_in(said)
    assert re.search(r"core-hours: about 0\.\d+", output)
    assert re.search(r"predictive_sampling +20 +-?\d\S* \[-?\d\S*, -?\d\S*\]", output)
    assert "matches the store" in output
    assert imageio_ffmpeg.count_frames_and_secs(str(tmp_path / "beam.mp4"))[0] > 10
