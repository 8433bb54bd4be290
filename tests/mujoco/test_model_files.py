"""A study holds its model whole, and says what is wrong with one."""

import pickle
import shutil

import numpy as np
import pytest
from mujoco_models import SLED, SLED_TASK, episode_of, saved, sled_spec, write_robot

from mppilab.study import InputError, check
from mppilab.study.spec.load import load_study

ASSETS = {
    "scene.xml",
    "parts/body.xml",
    "parts/look.xml",
    "assets/shapes/wedge.obj",
    "../shared/tiles.png",
    "../shared/flag.xml",
}


def loaded_elsewhere(spec, folder):
    """The plant's compiled model, as a worker gets it once the user's folder is gone."""
    study = load_study(spec)
    files = pickle.loads(pickle.dumps(study.files))
    shutil.rmtree(folder)
    return set(files), episode_of(study.points[0].settings, files).plant.system.engine.model.compiled


@pytest.mark.parametrize("saved_as", ["plain", "utf-16", "bom and crlf", "backslashes", "absolute"])
def test_includes_meshes_textures_and_attached_models_travel(tmp_path, saved_as):
    spec = write_robot(tmp_path / "user")
    folder = spec.parent
    (folder / "assets/shapes/unused.obj").write_text("")
    for path in folder.rglob("*.xml"):
        text = path.read_text()
        path.write_bytes(
            {
                "plain": text.encode(),
                "utf-16": text.encode("utf-16"),
                "bom and crlf": text.replace("\n", "\r\n").encode("utf-8-sig"),
                "backslashes": text.replace("parts/", "parts\\").replace("shapes/", "shapes\\").encode(),
                "absolute": text.replace('meshdir="assets"', f'meshdir="{folder}/assets"').encode(),
            }[saved_as]
        )
    names, model = loaded_elsewhere(spec, tmp_path / "user")
    assert {name.removeprefix(f"{folder}/") for name in names} == {"task.py", *ASSETS}
    assert (model.nmeshvert, model.body("flag-pole").id > 0) == (4, True)
    np.testing.assert_array_equal(model.tex_data[:3], [10, 200, 30])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("parts/look.xml", "wedge.obj", "wedeg.obj", r"Error opening file .*wedeg\.obj.*Did you mean 'wedge\.obj'\?"),
        ("parts/look.xml", "tiles.png", "Tiles.png", r"Error opening file .*Did you mean 'tiles\.png'\?"),
        ("parts/look.xml", '"assets"', '"meshes"', "Error opening file .*There is no folder meshes/shapes"),
        ("scene.xml", "body.xml", "bodies.xml", r"Error opening file .*Did you mean 'body\.xml'\?"),
        ("parts/body.xml", "damping", "dampign", "unrecognized attribute: 'dampign'.*line.*Did you mean 'damping'"),
        ("parts/body.xml", 'mesh="wedge"', 'mesh="wedg"', "mesh 'wedg' not found.*Did you mean 'wedge'"),
        ("parts/body.xml", '"slide"', '"slider"', "invalid keyword: 'slider'.*Did you mean 'slide'"),
        ("scene.xml", "</mujoco>", "", "MuJoCo cannot load scene.xml: XML parse error"),
        ("scene.xml", "<motor", '<motor delay="0.1" nsample="3"', r"plant\.delay"),
        (
            "task.py",
            'body("sled")',
            'site("skinn")',
            r"task\.py:\d+: .*no such site.*Invalid name.*Did you mean 'skin'",
        ),
        ("task.py", 'sensor("load")', 'sensor("lod")', "no such sensor.*Did you mean 'load'"),
        ("task.py", "s.qvel[0]", "s[2]", r"Write s\.qpos"),
        ("task.py", "max_steps=40", 'keyframe="up"', "no such keyframe"),
        ("task.py", "max_steps=40", "colides=None", "Did you mean 'collides'"),
        ("task.py", "max_steps=40", "dt=0.1", "the model gives `dt`"),
        ("task.py", "max_steps=40", "collides=lambda s: s.qpos[1] < 1", "counts as a collision already"),
        ("task.py", "        model,", '        "scene.xml",', "the study would not hold scene.xml"),
        ("task.py", "        model,", '        Path(__file__).with_name("scene.xml"),', "typed Path"),
        (
            "study.yaml",
            "scene.xml",
            "scene.xml, engine: mjz",
            "environment.engine: cannot be 'mjz'. Did you mean 'mjx'",
        ),
    ],
)
def test_a_mistake_gets_its_reason_and_the_nearest_name(tmp_path, monkeypatch, name, old, new, message):
    spec = write_robot(tmp_path)
    monkeypatch.chdir(spec.parent)
    text = (spec.parent / name).read_text()
    assert old in text
    saved(spec.parent, text.replace(old, new, 1), name)
    with pytest.raises(InputError, match=message) as raised:
        check(spec)
    assert "mppilab-files" not in str(raised.value)
    assert "mistakes" not in str(raised.value)
    assert not list(tmp_path.rglob("*.TXT"))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"mass_scale": {"sledd": 2}}, "plant.mass_scale.sledd: model.xml has no body 'sledd'. Did you mean 'sled'"),
        ({"mass_scale": {"world": 2}}, "has no effect"),
        ({"mass_scale": {"sled": {"uniform": [0, 2]}}}, "must be above 0"),
        ({"gain_scale": {"pull": "high"}}, "must be a factor"),
        ({"friction_scale": [1, 2]}, "must be a factor"),
        ({"mass_scales": {"sled": 2}}, "Did you mean 'mass_scale'"),
        ({"parameters": {"substeps": 6}}, "control step would be 0.06 s"),
    ],
    ids=str,
)
def test_a_wrong_plant_is_refused(tmp_path, plant, message):
    with pytest.raises(InputError, match=message):
        check(sled_spec(tmp_path, plant=plant))


def test_an_unstable_start_and_a_controller_that_differentiates_are_refused(tmp_path):
    with pytest.raises(InputError, match="flags the first step as unstable"):
        check(sled_spec(tmp_path, SLED.replace("<option", '<option gravity="0 0 -1e11"')))
    with pytest.raises(InputError, match=r"never differentiated\. Use a sampling controller"):
        check({"environment": "hopper", "controller": "lqr"})


def test_a_factor_of_one_and_the_default_engine_change_no_meaning(tmp_path):
    plain = load_study(sled_spec(tmp_path)).points[0].settings
    spelled = sled_spec(tmp_path, plant={"mass_scale": {"sled": 1}}, environment={"engine": "mujoco"})
    assert load_study(spelled).points[0].settings == plain
    assert (
        load_study(sled_spec(tmp_path, task=SLED_TASK.replace("max_steps=40", 'engine="mjx"')))
        .points[0]
        .settings.data["environment"]["engine"]
        == "mjx"
    )
