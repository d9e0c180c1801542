"""Configuration files: flat YAML, read by the types of a dataclass."""

import difflib
import types
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import yaml

from maid_torch.runtime.files import decoded, plain
from maid_torch.runtime.migrations import RETIRED_OPTIONS, migrated_options
from maid_torch.training.config import INVOCATION, Config, settings
from maid_torch.training.image_config import ImageConfig

MAX_BYTES = 65_536
HEADER = "# To repeat this run:"

_FLAT = "a config is one flat list of `key: value` lines, with no nesting or lists."
_BOOLEANS = yaml.SafeLoader.bool_values
_NULLS = ("", "~", "null", "none")


def read_config(path: Path, kind: type[Config]) -> dict[str, Any]:
    """Return the options that a file sets."""
    hints, names = get_type_hints(kind), [field.name for field in fields(kind)]
    options: dict[str, Any] = {}
    try:
        for key, value in _entries(text := _text(path)):
            name, line = key.value.replace("-", "_"), _line(key)
            if name in RETIRED_OPTIONS and name not in names:
                continue
            if name not in names:
                (nearest,) = difflib.get_close_matches(name.lower(), names, 1, 0)
                raise ValueError(
                    f"{line}: there is no key `{key.value}`. Did you mean `{nearest}`?"
                )
            if name in options:
                raise ValueError(f"{line}: `{name}` is set twice.")
            try:
                options[name] = _convert(value, hints[name])
            except ValueError as error:
                raise ValueError(
                    f"{line}: `{name}` must be {error}, not {value.value!r}."
                ) from None
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ValueError(f"{path}: {where}this is not valid YAML ({error.problem}).") from error
    except RecursionError:
        raise ValueError(f"{path}: {_FLAT}") from None
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}") from error
    stored = text.startswith(HEADER) and issubclass(kind, ImageConfig)
    return migrated_options(options) if stored else options


def config_text(problem: str, config: Config) -> str:
    """Return a file that repeats the run."""
    header = f"{HEADER} maid-torch train {problem} --config THIS_FILE\n"
    return header + yaml.safe_dump(plain(settings(config, INVOCATION)), sort_keys=False)


def _text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"it is larger than a config may be ({MAX_BYTES:,} bytes).")
    try:
        text = decoded(raw)
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    # Editors and web pages leave tabs and no-break spaces where YAML wants spaces.
    return text.replace("\t", " ").replace("\xa0", " ")


def _entries(text: str) -> Iterator[tuple[Any, Any]]:
    """Yield the keys and values as text. YAML's own types would misread `no`, `010` or `1:30`."""
    documents = (root for root in yaml.compose_all(text, yaml.BaseLoader) if root.value)
    for number, root in enumerate(documents):
        if number > 0 or not isinstance(root, yaml.MappingNode):
            raise ValueError(f"{_line(root)}: {_FLAT}")
        for key, value in root.value:
            if not (isinstance(key, yaml.ScalarNode) and isinstance(value, yaml.ScalarNode)):
                raise ValueError(f"{_line(key)}: {_FLAT}")
            yield key, value


def _line(node: Any) -> str:
    return f"line {node.start_mark.line + 1}"


def _convert(scalar: Any, hint: Any) -> Any:
    """Return a YAML scalar as the type ``hint``, or raise with what it should have been."""
    text = scalar.value
    if get_origin(hint) in (Union, types.UnionType):
        if text.lower() in _NULLS and not scalar.style:
            return None
        hint = get_args(hint)[0]
    if get_origin(hint) is Literal:
        choices = {str(choice): choice for choice in get_args(hint)}
        if text not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return choices[text]
    if hint is bool:
        if text.lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[text.lower()]
    if hint not in (int, float):
        return hint(text)
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError("a number") from None
    if hint is int and number % 1:
        raise ValueError("a whole number")
    return hint(number)
