"""JSON values to frozen dataclasses, checked against their type annotations."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from nnunet_joint.errors import InputError, suggestion

T = TypeVar("T")

_SCALARS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Between:
    """The inclusive range of a number, as in `Annotated[float, Between(0, 1)]`."""

    low: float
    high: float = math.inf


Count = Annotated[int, Between(1)]
Share = Annotated[float, Between(0, 1)]
Weight = Annotated[float, Between(0)]


def parse(kind: type[T], value: object, where: str) -> T:
    """Build the dataclass `kind` from decoded JSON.

    Raises:
        InputError: A key is unknown or missing, or a value has the wrong type or range. `where` opens the message.
    """
    return _parse(kind, value, where)


def without_version(block: object, newest: int, where: str) -> dict[str, Any]:
    """The other keys of a versioned block. A block that states no version is version 1."""
    content = dict(_mapping(block, where))
    version = _parse(Annotated[int, Between(1)], content.pop("version", 1), f"{where}, version")
    if version > newest:
        raise InputError(f"{where} has format version {version}; this release reads {newest}. Upgrade nnunet-joint.")
    return content


def _parse(kind: Any, value: object, where: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (inner,) = (argument for argument in arguments if argument is not NoneType)
        return None if value is None else _parse(inner, value, where)
    if origin is Annotated:
        inner, limits = arguments
        number = _parse(inner, value, where)
        if not limits.low <= number <= limits.high:
            allowed = f"{limits.low} or more" if limits.high == math.inf else f"{limits.low} to {limits.high}"
            raise InputError(f"{where} is {number}. Give {allowed}.")
        return number
    if origin is Literal:
        if value not in arguments:
            raise InputError(f"{where} is {value!r:.60}. {suggestion(str(value), arguments)}")
        return value
    if origin is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{where} is {value!r:.60}. Give a list.")
        return tuple(_parse(arguments[0], item, where) for item in value)
    if origin is Mapping:
        return {key: _parse(arguments[1], item, f"{where}, {key}") for key, item in _mapping(value, where).items()}
    if is_dataclass(kind):
        return _parse_fields(kind, _mapping(value, where), where)
    if kind in (bool, str) and type(value) is kind:
        return value
    # JSON has one type of number, so 3.0 is a whole number and 3 is a float.
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**53
    if is_number and kind in (int, float) and kind(value) == value:
        return kind(value)
    raise InputError(f"{where} is {value!r:.60}. Give {_SCALARS[kind]}.")


def _parse_fields(kind: Any, content: Mapping[str, Any], where: str) -> Any:
    hints = get_type_hints(kind, include_extras=True)
    for key in content:
        if key not in hints:
            raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, hints)}")
    for field in fields(kind):
        if field.name not in content and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"{where} lacks the key {field.name!r}. Add it.")
    return kind(**{key: _parse(hints[key], value, f"{where}, {key}") for key, value in content.items()})


def _mapping(value: object, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f'{where} is {value!r:.60}. Give an object, as in {{"key": value}}.')
    return value
