"""The JSON Schema that `new` links accepts what mppilab does, and marks plain mistakes."""

import json
import re

import pytest
from helpers import ROOT
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

from mppilab.study import InputError, new
from mppilab.study.reference.json_schema import spec_schema
from mppilab.study.reference.keys import argument_descriptions
from mppilab.study.spec.load import load_study

read = YAML(typ="safe").load


@pytest.fixture(scope="module")
def validator():
    Draft7Validator.check_schema(schema := spec_schema())
    return Draft7Validator(schema)


def test_every_spec_of_ours_is_valid(validator):
    texts = [path.read_text() for folder in ("study/bundled", "examples") for path in (ROOT / folder).rglob("*.yaml")]
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        texts += re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.S | re.M)
    assert len(texts) > 35
    for text in texts:
        assert not [error.message for error in validator.iter_errors(read(text))], text


@pytest.mark.parametrize(
    "text",
    [
        "trials: '1e4'",
        "{precision: none, tune: null, plant: null, route: patrol, protocol: calibration}",
        "{precision.metric: goal_rate, precision: {half_width: 0.1}}",
        "environment: {start: {low: [-4, -4, 0, 0], high: [-3, -3, 0, 0]}, arena: [[-5, 5], [-6, 6]]}",
        "environment: {noise: {std: {uniform: [0.1, 0.2]}}, goal: {choice: [[3, 3], [4, 4]]}}",
        "{controller: {exploration: none}, environment: {noise.scale: 2}}",
    ],
)
def test_it_accepts_the_other_ways_to_write_a_key(validator, text):
    assert load_study(read(text)).points
    validator.validate(read(text))


@pytest.mark.parametrize(
    "text",
    [
        "trails: 10",
        "trials: 0",
        "trials: many",
        "controller: {covariance: fxed}",
        "controller.fixed_std: -1",
        "plant: {dealy: 2}",
        "environment: {noise: {sdt: 1}}",
        "environment: {noise: {std: {uniforn: [1, 2]}}}",
    ],
)
def test_it_marks_what_check_refuses(validator, text):
    with pytest.raises(InputError):
        load_study(read(text))
    assert not validator.is_valid(read(text))


@pytest.mark.parametrize("options", [{}, {"system": True}, {"function": True}, {"like": "forest"}])
def test_new_links_a_schema_that_its_spec_meets(tmp_path, options):
    spec = new(tmp_path / "deep" / "mine", **options)[0]
    link = re.match(r"# yaml-language-server: \$schema=(.+)\n", spec.read_text())[1]
    schema = json.loads((spec.parent / link).read_text())
    Draft7Validator(schema).validate(read(spec))
    assert "mppi" in schema["properties"]["controller.rollouts"]["description"]
    assert "first-order" in schema["properties"]["sweep"]["properties"]["plant.actuator_lag"]["description"]


def test_new_renews_its_own_schema_and_no_other_file(tmp_path):
    schema = tmp_path / "mppilab.schema.json"
    schema.write_text('{"title": "mppilab spec"}')
    new(tmp_path / "first")
    assert "properties" in json.loads(schema.read_text())
    schema.write_text("mine")
    new(tmp_path / "second")
    assert schema.read_text() == "mine"


def test_a_parameter_is_described_by_its_docstring():
    def build(mass, drag):
        """A puck.

        Args:
            mass: In kilograms, as in
                this: the second line.
            drag: Per second.

        Returns:
            system: Not a parameter.
        """

    assert argument_descriptions(build) == {"mass": "In kilograms, as in this: the second line.", "drag": "Per second."}
