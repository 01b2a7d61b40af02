"""One module for each family of datasets. Its name is the layout's, and its `LAYOUT` describes it."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING

from nnunet_joint.errors import InputError, suggestion

if TYPE_CHECKING:
    from dataset_conversion.layout import Layout


def layout_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))


def load_layout(name: str) -> "Layout":
    if name not in layout_names():
        raise InputError(f"There is no layout {name!r}. {suggestion(name, layout_names())}")
    return import_module(f"{__name__}.{name}").LAYOUT
