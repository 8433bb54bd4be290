"""Parses YAML or JSON text into plain data, and remembers the line of every key."""

import itertools
import re
import unicodedata
import warnings
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from mppilab.study import limits
from mppilab.study.keys.problems import Key, Report
from mppilab.study.text import number

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TEXT_KEYS = (("name",), ("description",))
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_JSON_COMMENT = re.compile(r"^[ \t]*//.*$", re.MULTILINE)
_CURLY_QUOTED = re.compile("^[“„‘](.*)[”“’]$")
_DECIMAL_COMMA = "has a comma inside a number. Write decimals with a point (0.5) and thousands as 10000."
_LARGEST_FLOAT32 = 3e38


class _TooLarge(Exception):
    pass


@dataclass
class Document:
    report: Report
    lines: dict[Key, int] = field(default_factory=dict)
    _values: int = 0

    def line_of(self, key: Key) -> int:
        """The line of the key, or else of the nearest key above it."""
        return next((self.lines[key[:size]] for size in range(len(key), 0, -1) if key[:size] in self.lines), 0)

    def complain(self, key: Key, message: str) -> None:
        self.report.add(self.line_of(key), key, message)

    def parse(self, text: str, key: Key = ()) -> Any:
        """The data in `text`, which stands at `key` in the spec. A syntax error is raised at once."""
        text = self._tidied(_ODD_SPACES.sub(" ", text).replace("\u200b", ""))
        for line, content in enumerate(text.split("\n"), 1):
            if re.match(r"%YAML\s+(?!1\.[12](?!\S))", content):
                self.report.add(
                    line, key, f"{content.strip()} is no version that can be read. Write %YAML 1.2, or omit it."
                )
                self.report.raise_any()
        try:
            with warnings.catch_warnings(action="ignore"):  # such as for an anchor that is used twice
                roots = [node for node in YAML(typ="safe", pure=True).compose_all(text) if node.value != ""]
            if len(roots) > 1:
                self.report.add(roots[1].start_mark.line + 1, key, "a second document begins. Keep one study a file.")
            return self._convert(roots[0], key) if roots else None
        except YAMLError as error:
            marks = [getattr(error, name, None) for name in ("problem_mark", "context_mark")]
            line, opened = (mark.line + 1 if mark else 0 for mark in marks)
            cause = getattr(error, "problem", None) or str(error).splitlines()[0]
            since = f", in what begins on line {opened}" if opened and opened != line else ""
            hint = "Check the indentation, brackets and quotes, and that each colon has a space after it."
            self.report.add(0 if key else line, key, f"not valid YAML or JSON: {cause}{since}. {hint}")
        except (_TooLarge, RecursionError):
            size = f"{limits.SPEC_VALUES:,} values or {limits.SPEC_DEPTH} levels"
            self.report.add(0, key, f"with its aliases expanded, the spec exceeds {size}. Use a range or a file.")
        self.report.raise_any()

    def strictly(self, text: str, name: str) -> Any:
        """Parses one value from outside the file, such as from the command line, and raises any mistake at once."""
        value = self.parse(text, (name,))
        self.lines.clear()
        self.report.found = {(0, message): None for _, message in self.report.found}
        self.report.raise_any()
        return value

    def _tidied(self, text: str) -> str:
        """Replaces tabs with spaces, and drops JSON's // lines.

        A tab in YAML's indentation is reported, since its width would be a guess.
        """
        if _JSON_COMMENT.sub("", text).lstrip().startswith("{"):
            text = _JSON_COMMENT.sub("", text)
        else:
            for line, content in enumerate(text.split("\n"), 1):
                if indented := re.match(r" *\t\s*([^\s#:][^:#]*)", content):
                    self.report.add(line, (indented[1].strip(),), "is indented with a tab. Use spaces.")
        return text.replace("\t", "  ")

    def _convert(self, node: Node, key: Key) -> Any:
        self._values += 1
        if self._values > limits.SPEC_VALUES or len(key) > limits.SPEC_DEPTH:
            raise _TooLarge
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, MappingNode):
            return self._mapping(node, key)
        if isinstance(node, SequenceNode):
            if _splits_numbers(node.value):
                self.complain(key, f"{_DECIMAL_COMMA} Put a space after each comma of a list.")
            return [self._convert(item, (*key, position)) for position, item in enumerate(node.value)]
        return self._scalar(node, key)

    def _mapping(self, node: MappingNode, key: Key) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        before: tuple[Key, Node] | None = None
        for name_node, value in node.value:
            line = name_node.start_mark.line + 1
            if not isinstance(name_node, ScalarNode):
                self.report.add(line, key, "a key must be a plain name, not a list or a mapping.")
                continue
            name = _text(name_node)
            if before and value.value == "" and _are_halves(before[1], name_node):
                self.complain(before[0], _DECIMAL_COMMA)
            elif name == "<<":
                for source in reversed(value.value) if isinstance(value, SequenceNode) else [value]:
                    if isinstance(merged := self._convert(source, key), dict):
                        inherited |= merged
                    else:
                        self.report.add(line, key, "<< must name a mapping.")
            elif name in own:
                first = self.lines[*key, name]
                self.report.add(line, (*key, name), f"is repeated from line {first}. Keep one of them.")
            else:
                self.lines[*key, name] = line
                own[name] = self._convert(value, (*key, name))
                before = (*key, name), value
        return inherited | own

    def _scalar(self, node: Node, key: Key) -> Any:
        text = _text(node)
        is_word = not node.style and text.lower() in _WORDS  # type: ignore[attr-defined]
        if key in _TEXT_KEYS:
            return "" if is_word and _WORDS[text.lower()] is None else text
        if is_word:
            return _WORDS[text.lower()]
        value = number(text)
        if value is not None and not abs(value) <= _LARGEST_FLOAT32:
            self.complain(key, f"must be a finite number below {_LARGEST_FLOAT32:g}, not {text}.")
            return 1
        if re.fullmatch(r"[-+]?[0-9.]+(,[0-9.]+)+([eE][-+]?[0-9]+)?", text):
            self.complain(key, f"{text} {_DECIMAL_COMMA} A list goes in brackets: [1, 2].")
            return 1  # a stand-in, so that one mistake is reported once
        return text if value is None else value


def _text(node: Node) -> str:
    joined = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # JSON's escaped pairs
    return unicodedata.normalize("NFC", _CURLY_QUOTED.sub(r"\1", joined.strip()))


def _are_halves(left: Node, right: Node) -> bool:
    """Whether two neighbours were typed as digits, a comma and digits."""
    return (
        all(isinstance(node, ScalarNode) and not node.style for node in (left, right))
        and right.start_mark.index == left.end_mark.index + 1
        and re.fullmatch(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?", f"{left.value},{right.value}") is not None
    )


def _splits_numbers(items: list[Node]) -> bool:
    """Whether a list seems to hold decimal commas, as [0,5, 1,5] and [0,05] do. [1,2,3] is three numbers."""
    pairs = list(itertools.pairwise(items))
    halves = [right.value for left, right in pairs if _are_halves(left, right)]
    spaced = [
        right.start_mark.index > left.end_mark.index + 1 and right.start_mark.line == left.end_mark.line
        for left, right in pairs
    ]
    return bool(halves) and (any(spaced) or any(re.match("0[0-9]", half) for half in halves))
