"""From nested tables to JSON or TOML text that a person can read and compare line by line.

A float is written by `repr`, the shortest decimal that reads back to the same bits. The standard
library writes no TOML, and its indented JSON would put each number on a line of its own.
"""

import json
import re

from ..errors import ProblemError
from ..utils.types import Record


def json_text(document: Record) -> str:
    """Strict JSON in ASCII."""
    return _value(document, "", toml=False) + "\n"


def toml_text(table: Record, header: str = "") -> str:
    """TOML, with a section for each table."""
    lines = [f"\n[{header}]\n"] if header else []
    inner = {key: value for key, value in table.items() if isinstance(value, dict)}
    plain = {key: value for key, value in table.items() if key not in inner}
    lines += [f"{_key(key)} = {_value(value, '', toml=True)}\n" for key, value in plain.items()]
    lines += [toml_text(x, f"{header}.{_key(k)}".lstrip(".")) for k, x in inner.items()]
    return "".join(lines)


def _value(value: object, indent: str, toml: bool) -> str:
    """One value. A table in JSON, and a list of lists, take a line for each item."""
    deeper = indent + " "
    if isinstance(value, dict) and toml:
        pairs = (f"{_key(key)} = {_value(item, indent, toml)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, dict) and value:
        lines = (f"{deeper}{json.dumps(k)}: {_value(x, deeper, toml)}" for k, x in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and set(map(type, value)) not in ({float}, {int}):
        items = [_value(item, deeper, toml) for item in value]
        if sum(map(len, items)) < 60 and not any("\n" in item for item in items):
            return "[" + ", ".join(items) + "]"
        return "[\n" + ",\n".join(deeper + item for item in items) + f"\n{indent}]"
    return _string(value) if toml and isinstance(value, str) else json.dumps(value, allow_nan=False)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _string(key)


def _string(text: str) -> str:
    if re.search(r"[\ud800-\udfff]", text):
        raise ProblemError(f"TOML cannot hold the text {text!r:.60}; save as .json")
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
