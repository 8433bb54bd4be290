"""Tables through the real pdflatex."""

import os
import shutil
import subprocess

import pandas as pd
import pytest

from mppilab.analysis import certify, compare, rank, render, table
from mppilab.study import MppilabWarning

PAGE = r"""\documentclass{article}\usepackage{booktabs}\usepackage[margin=2cm]{geometry}\parindent=0pt
\begin{document}%s\end{document}"""


def compiled(latex, folder):
    """The text of the PDF, and pdflatex's log."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        assert not os.environ.get("CI"), "CI must install pdflatex and pdftotext"
        pytest.skip("pdflatex or pdftotext is not installed")
    (folder / "page.tex").write_text(PAGE % latex, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "page.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    return subprocess.check_output(["pdftotext", "-layout", "page.pdf", "-"], cwd=folder, text=True), done.stdout


def test_every_commands_table_compiles_and_fits_the_page(demo_store, tmp_path):
    compared = compare(demo_store, "covariance", "oracle", margin=0.5)
    frames = table(demo_store), rank(demo_store, "covariance"), compared
    text, log = compiled("\n\n".join(render(frame, "latex") for frame in frames), tmp_path)
    assert "Overfull" not in log
    assert f"{frames[0].estimate[2]:.3f} [" in text and "environment = uav" in text and "±0.5" in text


def test_the_certificate_compiles(tmp_path):
    assert "holds" in compiled(render(certify("convergence"), "latex"), tmp_path)[0]


def test_symbols_come_out_as_themselves(tmp_path):
    labels = ["λ₀ = 1", "Γ", "T → ∞", "ε ≈ 10⁻³", "Müller's ẋ", r"50% & $x_1$ \input{x}"]
    text = "".join(compiled(render(pd.DataFrame({"case": labels}), "latex"), tmp_path)[0].split())
    for words in ("λ0=1", "Γ", "T→∞", "ε≈10−3", "50%&$x"):
        assert words in text


def test_no_character_stops_pdflatex(tmp_path):
    codes = [*range(0x20, 0x500), *range(0x1E00, 0x2300), *range(0x1D400, 0x1D440), 0x96E8, 0xFB01, 0x1F680]
    characters = "".join(map(chr, codes)) + "σ̂ %̂ \\̂"
    with pytest.warns(MppilabWarning, match="pdflatex has no") as caught:
        rows = [characters[i : i + 12] for i in range(0, len(characters), 12)]
        latex = render(pd.DataFrame({"case": rows[::-1]}), "latex")
    assert len(caught) == 1
    assert "(U+96E8)" in compiled(latex, tmp_path)[0]
