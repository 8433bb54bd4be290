"""A user's text, made to stay text in each format."""

import re

from mppilab.study.text import number, one_line

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # Each would be read as an argument of the \\ or the rule before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
_LATEX |= {"π": r"$\pi$", "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$", "φ": r"$\phi$", "ψ": r"$\psi$"}
_LATEX |= {"ω": r"$\omega$", "Δ": r"$\Delta$", "Σ": r"$\Sigma$", "Ψ": r"$\Psi$", "≤": r"$\le$", "≥": r"$\ge$"}


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def for_markdown(text: str) -> str:
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe keeps what looks like a formula from being run."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) and number(text) is None else text
