"""Payload models for pydantic 2. `parse_payload` picks the one for a record."""

from __future__ import annotations

import functools
import re
from fractions import Fraction
from typing import Annotated, Any, Callable, Literal, Optional, Union

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    RootModel,
    StrictBool,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from typing_extensions import TypeAliasType

# A type behind a lambda, since it may be declared further down.
_Later = Callable[[], Any]
_Test = Callable[[Any], bool]


def _rule(problem: str, holds: _Test, applies_to: Any = object) -> BeforeValidator:
    def check(value: Any) -> Any:
        plain = _plain(value)
        if isinstance(plain, applies_to) and not holds(plain):
            raise ValueError(problem)
        return value

    return BeforeValidator(check)


def _plain(value: Any) -> Any:
    """The value as JSON data, if it was built from models or tuples."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", by_alias=True, exclude_unset=True)
    return list(value) if isinstance(value, tuple) else value


def _test(later: _Later) -> _Test:
    adapter = functools.cache(lambda: TypeAdapter(later()))

    def accepts(value: Any) -> bool:
        try:
            adapter().validate_python(value)
        except ValidationError:
            return False
        return True

    return accepts


def _identity(value: Any) -> Any:
    """A hashable form under which 1 equals 1.0, but not True."""
    value = _plain(value)
    if isinstance(value, list):
        return tuple(_identity(item) for item in value)
    if isinstance(value, dict):
        return frozenset((key, _identity(item)) for key, item in value.items())
    return ("bool" if isinstance(value, bool) else "other", value)


def _search(pattern: str) -> _Test:
    """Matches as ECMAScript does, where `$` is the very end and only the class of spaces reaches past ASCII."""
    spaces = r"\s\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000\ufeff"
    outside = {"$": r"\Z", "(?<": "(?P<", r"\s": f"[{spaces}]", r"\S": f"[^{spaces}]"}

    def translate(found: re.Match[str]) -> str:
        if found[0].startswith("["):
            return re.sub(r"\\.", lambda escape: spaces if escape[0] == r"\s" else escape[0], found[0])
        return outside.get(found[0], found[0])

    try:
        compiled = re.compile(re.sub(r"\\.|\[(?:\\.|[^\]\\])*\]|\$|\(\?<(?![=!])", translate, pattern), re.ASCII)
    except re.error:
        # Python has no Unicode property classes, but pydantic's own engine does.
        return _test(lambda: Annotated[str, Field(pattern=pattern)])
    return lambda text: compiled.search(text) is not None


def _pattern(pattern: str) -> BeforeValidator:
    return _rule(f"must match {pattern!r}", _search(pattern), str)


def _format(name: str) -> BeforeValidator:
    return _rule(f"must be a valid {name}", lambda text: re.fullmatch(_FORMATS[name], text) is not None, str)


def _multiple_of(step: float) -> BeforeValidator:
    def divides(number: float) -> bool:
        return Fraction(str(number)) % Fraction(str(step)) == 0

    return _rule(f"must be a multiple of {step}", divides, (int, float))


def _one_of(values: list[Any]) -> BeforeValidator:
    allowed = {_identity(value) for value in values}
    return _rule(f"must be one of {values!r}", lambda value: _identity(value) in allowed)


def _within(count: int, least: int, most: Optional[int]) -> bool:
    return least <= count and (most is None or count <= most)


def _items(prefix: list[_Later], rest: _Later) -> BeforeValidator:
    tests = [_test(later) for later in [*prefix, rest]]

    def fit(items: list[Any]) -> bool:
        return all(tests[min(index, len(prefix))](item) for index, item in enumerate(items))

    return _rule("has an item of the wrong type", fit, list)


def _contains(item: _Later, least: int, most: Optional[int]) -> BeforeValidator:
    test = _test(item)
    return _rule("has too few or too many matching items", lambda items: _within(sum(map(test, items)), least, most), list)


def _conditional(condition: _Later, then: _Later, otherwise: _Later) -> BeforeValidator:
    holds, on_true, on_false = _test(condition), _test(then), _test(otherwise)
    return _rule("breaks an `if`, a `not` or a `oneOf`", lambda value: (on_true if holds(value) else on_false)(value))


def _needs(key: str, others: list[str]) -> BeforeValidator:
    return _rule(f"{key!r} needs {others!r}", lambda data: key not in data or data.keys() >= set(others), dict)


def _implies(key: str, also: _Later) -> BeforeValidator:
    test = _test(also)
    return _rule(f"breaks the rules that come with {key!r}", lambda data: key not in data or test(data), dict)


def _entries(
    fields: list[str], patterns: dict[str, _Later], rest: _Later, names: _Later, least: int, most: Optional[int]
) -> Callable[[Any], Any]:
    by_pattern = [(_search(pattern), _test(later)) for pattern, later in patterns.items()]
    fits_rest, fits_name = _test(rest), _test(names)

    def check(data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if not _within(len(data), least, most):
            raise ValueError("has too few or too many properties")
        for key, value in data.items():
            tests = [] if key in fields else [test for matches, test in by_pattern if matches(key)] or [fits_rest]
            if not (fits_name(key) and all(test(value) for test in tests)):
                raise ValueError(f"the property {key!r} is not allowed, or has the wrong type")
        return data

    return check


_unique = _rule("must not repeat an item", lambda items: len(set(map(_identity, items))) == len(items), list)
_not_null = _rule("may be left out, but not null", lambda value: value is not None)
_whole = BeforeValidator(lambda value: int(value) if isinstance(value, float) and value.is_integer() else value)
_Float = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Never = Annotated[Any, _rule("is not allowed", lambda value: False)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="allow", protected_namespaces=())


def parse_payload(event_type: str, schema_version: int, payload: Any) -> BaseModel:
    """Validates a record's payload, also under the former name of an event or field.

    Raises KeyError for an unknown type or version, and ValueError for an invalid payload.
    """
    model = PAYLOADS[event_type, schema_version]
    for former, field in _FIELD_ALIASES.get(model, {}).items():
        if isinstance(payload, dict) and former in payload:
            if field in payload:
                raise ValueError(f"{former!r} repeats the field {field!r} under a former name")
            payload = {field if key == former else key: value for key, value in payload.items()}
    return model.model_validate(payload)
