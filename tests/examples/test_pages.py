"""The manual's commands and code, run as they are written."""

import re

import pandas as pd
from manual_pages import follow


def test_the_tutorial_leads_to_a_paired_comparison(tmp_path):
    output, _ = follow("tutorial.md", tmp_path)
    assert re.search(r"adaptive +1000 +0\.[1-9]\d+ \[0\.\d+, 0\.\d+\] +<0\.0001", output)
    assert "It matches the store" in output
    assert (tmp_path / "report.html").exists()


def test_the_plug_in_examples_work(tmp_path):
    output, _ = follow("plugins.md", tmp_path)
    assert re.search(r"^4 +200 +0\.\d+ ", output, re.MULTILINE)
    assert "a valid episode study" in output


def test_the_page_on_tuning_leads_to_chosen_values_and_their_figure(tmp_path):
    output, _ = follow("tuning.md", tmp_path)
    assert re.search(r"uav +1000 +(0\.9|1\.0)", output)
    assert re.search(r"ugv +goal_rate +fixed_std=[\d.]+, temperature=[\d.]+", output)
    assert pd.read_csv(tmp_path / "tried.csv").groupby("environment").chosen.sum().tolist() == [1, 1]
    assert (tmp_path / "tuning.png").exists()


def test_the_page_on_plain_python_leads_from_a_script_to_a_paired_comparison(tmp_path):
    output, errors = follow("plain-python.md", tmp_path)
    assert re.search(r"pd +1000 +0\.[1-9]\d+ \[0\.\d+, 0\.\d+\].* +<0\.0001", output)
    assert "pdb.runcall" in output + errors
    assert re.search(r"shooting +20 ", output)


def test_the_page_on_importing_pairs_the_runs_by_their_seeds(tmp_path):
    assert re.search(r"mppi +3 +-0\.70 ", follow("import.md", tmp_path, exact=True)[0])


def test_the_page_on_specs_shows_what_check_says(tmp_path):
    assert "points: 12" in follow("spec.md", tmp_path, exact=True)[0]


def test_the_page_on_explaining_finds_the_rule_that_it_planted(tmp_path):
    assert "load > 2.7 and wind < −1" in follow("explain.md", tmp_path, exact=True)[0]


def test_the_page_on_comparing_finds_the_two_equal_drivers(tmp_path):
    output, _ = follow("statistics.md", tmp_path, exact=True)
    assert re.findall(r"^(\w) .* maybe$", output, re.MULTILINE) == ["d", "c"]


def test_the_page_on_stopping_shows_the_verdicts_that_it_gets(tmp_path):
    assert "equivalent" in follow("deciding.md", tmp_path, exact=True)[0]


def test_the_page_on_python_leads_to_a_comparison(tmp_path):
    assert re.search(r"adaptive +200 +0\.[3-6]", follow("python.md", tmp_path)[0])
