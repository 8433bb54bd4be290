"""A user's text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

from mppilab.study.text import one_line


def _pairs(listed: str) -> dict[str, str]:
    return {word[0]: word[1:] for word in listed.split()}


_SYMBOLS = _pairs(
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ∆Delta ΘTheta "
    "ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ∞infty ≈approx ≃simeq ≅cong ∼sim ≡equiv ≠neq ≤le ≥ge ⩽le ⩾ge ≪ll "
    "≫gg ∝propto ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∘circ ∗ast ⋆star •bullet √surd ∂partial ∇nabla ∑Sigma ∏Pi ∫smallint "
    "∈in ∉notin ⊂subset ⊆subseteq ⊃supset ⊇supseteq ∪cup ∩cap ∅emptyset ∀forall ∃exists ¬neg ∧wedge ∨vee ⊕oplus "
    "⊗otimes ⊤top ⊥perp ∥parallel ‖Vert ∠angle ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ←leftarrow →rightarrow "
    "↑uparrow ↓downarrow ↔leftrightarrow ⇐Leftarrow ⇒Rightarrow ⇔Leftrightarrow ↦mapsto ℓell ℏhbar"
)
_LETTERS = _pairs("ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi §S ¶P †dag ‡ddag £pounds €texteuro ©copyright …ldots")
_KNOWN = {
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
    **_pairs("ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO οo ΡP ΤT ΧX ‐- –-- —--- ‘` ’' “`` ”'' ⁄/ −$-$ ′$'$ °$^\\circ$ ¿?` ¡!`"),
    **{character: f"$\\{name}$" for character, name in _SYMBOLS.items()},
    **{character: f"\\{name}{{}}" for character, name in _LETTERS.items()},
}
# Combining marks, as an accent in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", None),
    "\u030c": ("v", "check"),
    "\u0323": ("d", None),
    "\u0327": ("c", None),
}
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_UNICODE_ENGINE = r"\ifdefined\Umathchar "


def _spelled(letter: str) -> str | None:
    """The LaTeX for one character and its combining marks, or None if pdflatex has none."""
    if letter in _KNOWN or letter.isascii():
        return _KNOWN.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and marks[-1] in _ACCENTS and (under := _spelled(base + "".join(marks[:-1]))):
        in_text, in_maths = _ACCENTS[marks[-1]]
        if under.startswith("$"):
            return in_maths and f"$\\{in_maths}{{{under.strip('$')}}}$"
        return f"\\{in_text}{{{under}}}"
    if (plainer := unicodedata.normalize("NFKC", letter)) == letter or None in (parts := list(map(_spelled, plainer))):
        return None
    script = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0])
    return f"\\{script}{{{''.join(map(str, parts))}}}" if script else "".join(map(str, parts))


def _by_engine(letter: str) -> str:
    codes = " ".join(f"U+{ord(character):04X}" for character in letter)
    return rf"{{{_UNICODE_ENGINE}{_KNOWN.get(letter[0], letter[0])}{letter[1:]}\else({codes})\fi}}"


def for_latex(text: str) -> str:
    letters = re.findall(".[\u0300-\u036f]*", one_line(text))
    return "".join(_spelled(letter) or _by_engine(letter) for letter in letters)


def unknown_to_pdflatex(latex: str) -> str:
    """The characters that `for_latex` could not spell."""
    return "".join(dict.fromkeys("".join(re.findall(re.escape(_UNICODE_ENGINE) + r"(.+?)\\else", latex))))
