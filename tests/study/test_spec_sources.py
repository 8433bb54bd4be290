import gzip

import pytest

from mppilab.study import InputError
from mppilab.study.spec.load import load_study


@pytest.mark.parametrize("version", ["1.3", "2.0", "1.0", "1.25", "one"])
def test_an_unknown_yaml_version_gets_a_message(tmp_path, version):
    (tmp_path / "spec.yaml").write_text(f"%YAML {version}\n---\ntrials: 3\n")
    with pytest.raises(InputError, match=r"spec.yaml:1: .*Write %YAML 1.2"):
        load_study(tmp_path / "spec.yaml")


def test_a_known_yaml_version_is_read(tmp_path):
    (tmp_path / "spec.yaml").write_text("%YAML 1.2 # a remark\n---\ntrials: 3\n")
    assert load_study(tmp_path / "spec.yaml").trials == 3


def test_a_spec_that_is_not_there_or_not_text_gets_a_message(tmp_path):
    with pytest.raises(InputError, match="there is no file"):
        load_study("~s.yaml")
    (tmp_path / "spec.yaml").write_bytes(gzip.compress(b"trials: 3"))
    with pytest.raises(InputError, match="is a gzip file"):
        load_study(tmp_path / "spec.yaml")
