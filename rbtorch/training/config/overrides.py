"""Overrides as people give them, turned into the list that Hydra reads."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from numbers import Integral, Real
from os.path import isdir
from pathlib import Path
from typing import Any

from rbtorch._files import MAX_DEPTH
from rbtorch.training.config.keys import as_literal

Overrides = str | Sequence[str] | Mapping[str, Any]

_RESUME = re.compile(r"\+{0,2}resume=(.*)", re.DOTALL)
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_KEY = r"[+~]{0,2}[\w./@-]+"
_NEXT_OVERRIDE = rf"""\s+(?=['"]?(?:{_KEY}=|~))"""


def as_overrides(given: Overrides) -> list[str]:
    """One override an item, from a list, a string of several, or a dict of keys and values."""
    if not isinstance(given, str | Sequence):
        return list(_from_mapping(given))
    items = [given] if isinstance(given, str) else given
    return [each for item in items for each in _from_text(item)]


def resume_target(overrides: Sequence[str]) -> str | None:
    """The folder that `resume=` names, taken as typed: a path need not fit Hydra's grammar."""
    values = [match[1] for each in overrides if (match := _RESUME.match(each))]
    if not values or values[-1] == "null":
        return None
    if not (folder := values[-1].strip("'\"")):
        raise ValueError("resume= needs the folder of a run")
    return folder


def names_run_folder(overrides: Sequence[str]) -> bool:
    return any(each.lstrip("+").startswith("hydra.run.dir=") for each in overrides)


def without_resume(overrides: Sequence[str]) -> list[str]:
    return [each for each in overrides if not _RESUME.match(each)]


def quoted(text: str) -> str:
    """Text as a value in Hydra's grammar, which gives it back unchanged."""
    return in_quotes(as_literal(text))


def in_quotes(text: str) -> str:
    # Backslashes are escapes only just before a quote.
    return "'" + re.sub(r"(\\+)(?='|\Z)", r"\1\1", text).replace("'", "\\'") + "'"


def unreadable_message(override: str, group: str | None) -> str:
    """What to write instead of an override that Hydra cannot parse. `group` has such a file."""
    path, advice = Path(override), None
    if group:
        advice = f"write {group}={override}"
    elif "=" in override and not isdir(override):
        advice = "write key=value, and put quotes around a value with spaces, commas or brackets"
    elif path.suffix.lower() in (".yaml", ".yml"):
        advice = f"save it as DIR/experiment/{path.name}, and write --config-dir DIR"
        if path.parent.name == "experiment":
            advice = f"write --config-dir {path.parent.parent}"
        advice += f" experiment={path.stem}"
    elif override and isdir(override):
        advice = f"to continue a run, write resume={override}"
    elif re.search(r"-v\d+$", override):
        advice = f"for a Gymnasium id write env=gym env.id={override}"
    return f"cannot read the override {override!r}: {advice or 'write key=value, with no spaces'}"


def _from_text(text: str) -> list[str]:
    if not isinstance(text, str):
        raise ValueError(f"an override is text of the form key=value, not {text!r}")
    if (resume := _RESUME.match(text)) and isdir(resume[1]):
        return [text]
    pieces, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|{_NEXT_OVERRIDE}|(?s:.)", _plain_spaces(text).strip()):
        depth += (token in "[{(") - (token in "]})")
        pieces[-1] += token
        if depth == 0 and token.isspace():
            pieces.append("")
    overrides: list[str] = []
    for piece in pieces:
        # A space inside a value, as in wandb.name=first try, does not start another override.
        if overrides and not re.match(_NEXT_OVERRIDE, f" {piece}"):
            overrides[-1] += piece
        elif piece:
            overrides.append(piece)
    return [_readable(each.strip()) for each in overrides]


def _plain_spaces(text: str) -> str:
    """Text copied from a page holds no-break and invisible spaces. Quoted ones are meant."""
    spaces = rf"({_QUOTED})|([\u200b\u2060\ufeff])|(?![\x00-\x7f])\s"
    return re.sub(spaces, lambda match: match[1] or ("" if match[2] else " "), text)


def _readable(override: str) -> str:
    if re.fullmatch(_QUOTED, override):  # As for a shell: 'seed=range(5)'.
        override = override[1:-1]
    brackets = re.findall(r"[][{}()]", re.sub(_QUOTED, "", override))
    if max(accumulate(1 if each in "[{(" else -1 for each in brackets), default=0) > MAX_DEPTH:
        raise ValueError(f"{override[:40]}... is nested more than {MAX_DEPTH} deep")
    key, _, value = override.partition("=")
    if value.isascii() or re.search(r"""[]['"]|\w\(|(?<!\$){""", value) or _RESUME.match(override):
        return override
    # Hydra's grammar has no letters beyond ASCII, except in quotes.
    return f"{key}=" + ",".join(v if v.isascii() else in_quotes(v) for v in value.split(","))


def _from_mapping(tree: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in dict(tree).items():
        key = f"{prefix}{name}"
        if key == "resume":
            yield f"resume={'null' if value is None else value}"
        elif isinstance(value, Mapping) and "_target_" in value:
            yield f"++{key}={_as_value(value)}"
        elif isinstance(value, Mapping):
            yield from _from_mapping(value, f"{key}.")
        else:
            # No list of an environment's arguments exists to check a key against.
            yield f"{'++' * key.startswith('env.kwargs.')}{key}={_as_value(value)}"


def _as_value(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | Path):
        return quoted(str(value))
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_as_value(each)}" for name, each in value.items()) + "}"
    if isinstance(value, Sequence):
        return f"[{','.join(map(_as_value, value))}]"
    if value is None or isinstance(value, Integral | Real):
        return "null" if value is None else str(value)
    raise ValueError(f"a config holds numbers, text, lists and dicts, not {value!r}")
