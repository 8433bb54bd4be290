import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

from mppilab.control.files.tables import read_table

NAMES = ("x_m", "y_m", "w_tr_right_m", "w_tr_left_m")
LINE = np.array([[0, -1.5, 1.1, 1.25], [1, 0.25, 1.1, 1.5], [2, 1234.5, 1.2, 1.75]])
FRAME = pd.DataFrame(LINE, columns=NAMES)
PLAIN = FRAME.to_csv(index=False, header=False)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "line.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "line.csv")

    return read


@pytest.mark.parametrize(
    "content",
    [
        f"# {', '.join(NAMES)}\n{PLAIN}",
        f"# surveyed in May\n# {','.join(NAMES)}\n{PLAIN}# 3,3,3,3\n",
        f"Circuit 7\nlength,260\n\n{','.join(NAMES)}\nm,m,m,m\n{PLAIN}Source: survey\n",
        f"# {', '.join(NAMES)}\nm,m,m,m\n{PLAIN}",
        FRAME.assign(remark=["", "wet", ""]).to_csv(index=False),
        FRAME.to_csv(),
        FRAME.set_axis([4, 9, 11]).to_csv(),
        FRAME.reset_index().to_csv(index=False),
        FRAME.set_axis(["start", "bend", "end"]).rename_axis("place").to_csv(),
        FRAME.to_csv(index_label=False),
        FRAME.to_csv(sep=";", decimal=",", lineterminator="\r\n").encode("utf-8-sig"),
        FRAME.to_csv(sep="\t", index=False).encode("utf-16"),
        FRAME.to_csv(sep=" ", decimal=",", index=False),
        FRAME.to_csv(decimal=",", index=False),
        FRAME.to_csv(index=False).replace("1234.5", '"1,234.5"'),
        FRAME.to_csv(index=False, sep=";", decimal=",").replace("1234,5", "1.234,5"),
        FRAME.to_string(index=False),
        ("Nürburg\n" + FRAME.to_csv(index=False)).encode("cp1252"),
    ],
)
def test_a_table_reads_as_people_save_it(read, content):
    table = read(content)
    np.testing.assert_array_equal(table.values, LINE)
    assert table.names == NAMES


def test_a_first_column_that_counts_is_data_unless_its_header_says_otherwise(read):
    assert read("0,0.5\n1,0.7\n2,0.9\n").values.tolist() == [[0, 0.5], [1, 0.7], [2, 0.9]]
    assert read("0,1\n2,3\n").values.tolist() == [[0, 1], [2, 3]]
    assert read(PLAIN).names == ()
    np.testing.assert_array_equal(read(pd.DataFrame(LINE[:, :2]).to_csv(index=False)).values, LINE[:, :2])


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def workbook(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1.5,2\n#DIV/0!,3\n", "line.csv:3: '#DIV/0!' in cell A3 is not a number"),
        ("#N/A,#N/A\n1.5,2\n2.5,3\n", "cell A1"),
        ("1.5,2\n2.5,3\nnan,nan\n", "cell A3"),
        ("1.5,2O\n2.5,3\n", "'2O' in cell B1"),
        ("x,y\n1.5 m,2\n2.5 m,3\n", "'1.5 m' in cell A2"),
        ("x,y\n1.5,\n2.5,3\n", "cell B2 is empty"),
        ('x\n1.5\n""\n2.5\n', "cell A3 is empty"),
        ("1.5,2,3\n2.5,3\n", ":2: has 2 values"),
        ("1.5,1e39\n2.5,3\n", "B1 overflows"),
        ("1,5;2.5\n2,5;3\n", "'2.5' in cell B1 has a point"),
        ("1,500\t2\n2,250\t3\n", "decimal comma or a thousands separator"),
        ("0,05,1,5\n0,25,1,75\n", "both decimals and columns"),
        ("x,y\n", "no table of numbers"),
        (gzip.compress(PLAIN.encode(), mtime=0), "is a gzip file"),
        (saved(workbook), "workbook.* Save the sheet as CSV"),
        (saved(lambda stream: np.savez(stream, LINE)), r"\.npz archive"),
        (saved(lambda stream: scipy.io.savemat(stream, {"line": LINE})), r"\.mat file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_wrong_table_is_refused_by_cell_or_kind(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
