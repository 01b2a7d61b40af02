"""The methods and adaptations that plugin.py names, by the names of their modules."""

from importlib import import_module
from typing import Any

from nnunet_joint.methods.adaptation import Adaptation
from nnunet_joint.methods.jstabl import JSTABL
from nnunet_joint.methods.method import Method
from nnunet_joint.plugin import TRAINERS

_NAMED: dict[str, Any] = {name: import_module(f"nnunet_joint.methods.{name}").METHOD for name in TRAINERS.values()}

ADAPTATIONS: dict[str, type[Adaptation]] = {name: each for name, each in _NAMED.items() if issubclass(each, Adaptation)}


def method_named(name: str) -> type[Method]:
    """An adaptation adds to jSTABL."""
    return JSTABL if name in ADAPTATIONS else _NAMED[name]
