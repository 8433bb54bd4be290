import contextlib
import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import InlinePool

from mppilab.study import InputError, check
from mppilab.study.files.noise_fields import describe_field, read_field
from mppilab.study.spec.load import load_study
from mppilab.workers.options import Options
from mppilab.workers.runner import execute

# Its first row and column rise evenly, as labels would.
FIELD = np.array([[0.12, 0.24, 0.36, 0.48], [0.16, 0.27, 0.31, 0.52], [0.2, 0.23, 0.44, 1.3]])
GRID = pd.DataFrame(FIELD)
PLACED = pd.DataFrame(FIELD, pd.Index([-3.0, 0.0, 3.0], name="x"), pd.Index([0.5, 1.5, 2.5, 3.5], name="y"))
NAMED = pd.DataFrame(FIELD, ["low", "middle", "high"], list("abcd"))
LONG = PLACED.stack().rename("std").reset_index()


def bare(values):
    return pd.DataFrame(values).to_csv(header=False, index=False)


def deviations(text, coordinates=2):
    return np.sqrt(read_field("wind.csv", text.encode(), coordinates, 2)[..., 0, 0])


@pytest.mark.parametrize(
    "text",
    [
        bare(FIELD),
        ",,,,\n" + "".join(f",{line}\n" for line in bare(FIELD).split()),
        "Wind,,,,\n" + "".join(f",{line}\n" for line in bare(FIELD).split()),
        GRID.to_csv(),
        GRID.to_csv(index=False),
        GRID.to_csv(header=False),
        GRID.rename_axis("x").to_csv(),
        GRID.set_axis([1, 2, 3, 4], axis=1).to_csv(index=False),
        PLACED.to_csv(),
        PLACED.to_csv(sep=";", decimal=","),
        NAMED.to_csv(),
        NAMED.to_csv(header=False),
        NAMED.set_axis(PLACED.columns, axis=1).to_csv(),
        pd.concat([NAMED, NAMED.sum().to_frame("Total").T]).to_csv(),
        NAMED.assign(Total=NAMED.sum(axis=1)).to_csv(),
        LONG.pivot_table("std", "x", "y", margins=True).to_csv(),
    ],
)
def test_each_layout_gives_the_clean_field(text):
    np.testing.assert_allclose(deviations(text), FIELD, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (bare(FIELD).replace("0.12", ""), "cell A1 holds no number"),
        (bare(FIELD).replace("0.16", ""), "cell A2 is empty"),
        (bare(FIELD).replace("0.16", "#N/A"), "'#N/A' in cell A2"),
        (bare(FIELD).replace("0.12", "#N/A"), "'#N/A' in cell A1"),
        (bare(FIELD).replace("0.12", "NA"), "'NA' in cell A1"),
        (bare(FIELD).replace("0.12", "O.12"), "cell A1"),
        (bare(FIELD).replace("0.44", "-9999"), "negative standard deviation, at cell C3"),
        (bare(FIELD).replace("0.44", "1e30"), "cell C3 overflows"),
        (LONG.to_csv(), "long form"),
        (LONG.to_csv(index=False, header=False), "long form"),
        (LONG.to_csv(header=False), "long form"),
        (LONG.iloc[[0, 5, 10]].to_csv(index=False), "long form"),
        (PLACED.T.to_csv(), "Transpose"),
        (PLACED.iloc[::-1].to_csv(), "row labels that do not rise"),
        (PLACED.iloc[:, [0, 1, 3]].to_csv(), "column labels that do not rise"),
        (PLACED.to_csv(index=False), "coordinates in the row A1:D1"),
        ("10,20,50,100\n" + bare(FIELD), "coordinates in the row A1:D1"),
        ("0.5,1.5,2.5,3.5\n" + bare(FIELD * [9, 1, 9, 1]), "coordinates in the row A1:D1"),
        (GRID[:2].set_axis([10, 20]).to_csv(header=False), "coordinates in the column A1:A2"),
        (bare(np.vstack([FIELD, FIELD.sum(axis=0) + 0.01])), "totals or means in the row A4:D4"),
        (PLACED.T.to_csv(header=False), "coordinates in the column A1:A4"),
        (bare(np.vstack([FIELD, FIELD.sum(axis=0)])), "totals or means in the row A4:D4"),
        (bare(np.column_stack([FIELD, FIELD.mean(axis=1)])), "totals or means in the column E1:E3"),
    ],
)
def test_a_doubtful_layout_is_refused_by_cell_or_name(text, message):
    with pytest.raises(InputError, match=message):
        deviations(text)


@pytest.mark.parametrize(
    "field",
    [
        np.full((5, 5), 0.3),
        np.outer([0.1, 0.2, 0.3], [1, 2, 3]),
        np.add.outer(np.linspace(0.1, 1, 10), np.linspace(0, 2, 10)),
        np.kron([[0.1, 0.3], [0.5, 0.8]], np.ones((5, 5))),
        np.array([[1, 2, 3], [1, 2, 3], [2, 2, 2]]),
        *np.random.default_rng(0).uniform(0.1, 2, (5, 4, 3)).round(1),
    ],
)
def test_a_regular_field_is_not_taken_for_labels_or_totals(field):
    np.testing.assert_allclose(deviations(bare(field)), field, rtol=1e-6)


def test_a_field_over_one_coordinate_is_a_row_or_a_column():
    for text in (bare(FIELD[:1]), bare(FIELD[0]), pd.Series(FIELD[0]).to_csv()):
        np.testing.assert_allclose(deviations(text, 1), FIELD[0], rtol=1e-6)


def test_what_was_read_is_said():
    said = describe_field("wind.csv", f"Wind\n{NAMED.to_csv()}Total,1,1,1,2\n".encode(), 2)
    assert said == "wind.csv: 3 × 4 cells, standard deviations from 0.12 to 1.3, in B3:E5; lines 1, 2, 6 skipped"


def test_check_says_what_was_read(tmp_path):
    (tmp_path / "wind.csv").write_text(bare(FIELD))
    (tmp_path / "spec.yaml").write_text("environment: {noise: {file: wind.csv}}\ncontroller: {covariance: fixed}")
    (said,) = check(tmp_path / "spec.yaml").attrs["files_read"]
    assert said == "read wind.csv: 3 × 4 cells, standard deviations from 0.12 to 1.3, in A1:D3"


def test_an_array_that_overflows_is_refused():
    np.save(stream := io.BytesIO(), FIELD * 1e20)
    with pytest.raises(InputError, match=r"\[0, 1\] overflows float32"):
        read_field("wind.npy", stream.getvalue(), 2, 2)


@pytest.mark.slow
def test_a_run_says_what_it_read(tmp_path, capsys):
    (tmp_path / "field.csv").write_text("0.1,0.2\n0.3,0.4\n")
    environment = {"max_steps": 5, "noise": {"file": str(tmp_path / "field.csv")}}
    study = load_study({"trials": 1, "environment": environment, "controller": {"horizon": 2, "rollouts": 16}})
    execute(study, tmp_path / "store", Options(), True, lambda study, _: contextlib.nullcontext(InlinePool(study, [])))
    assert re.search(r"read .*field.csv.*0.1 to 0.4", capsys.readouterr().err)
