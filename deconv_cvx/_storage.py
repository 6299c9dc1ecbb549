"""Pickles that outlive the layout of the package.

A stored record is a name, a format version and a dict of fields, so its class may move or gain
caches. A field that an older format lacks takes its default, and other changes have a migration.
Pickles refer to `restore`, which must therefore keep its name and its module.

A record whose fields hold another library's objects stores plain ones in their place. It then has
a method `_to_storage()` and a class method `_from_storage(fields, version)`, which give the fields
on the way out and on the way in.
"""

import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import numpy as np

FORMAT = 5

# Pickles name a function or a class by its module. Earlier releases had public ones in these.
_FORMER_MODULES = {
    "_adjust": "adjusted",
    "_checks": "check",
    "_input": "conditional counts replicates response samples standard_errors truncation",
    "_model": "shape",
    "_present": "api audit bootstrap fit posterior profile values",
    "_prove": "certificate",
    "_research": "comparisons placements solvers",
    "study": "_results",
}
# The conditions of a certificate that earlier formats stored as fields of their own.
AT_MODE = "among densities with their mode at {:.6g}"
STATIONARY = (
    "to first order only: rows differ in their chances of being recorded, so J is not "
    "convex, and a better density may exist, near or far"
)

_CLASSES: dict[str, type] = {}
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def stored(name: str, *, eq: bool = False) -> Callable[[_Class], _Class]:
    """Make a frozen dataclass that is pickled under `name`, which must never change."""

    def reduce(record: Any) -> tuple[Any, ...]:
        to_storage = getattr(type(record), "_to_storage", fields_of)
        return restore, (name, FORMAT, to_storage(record))

    def register(cls: _Class) -> _Class:
        plain = cls.__repr__ is object.__repr__
        _CLASSES[name] = dataclasses.dataclass(frozen=True, eq=eq, repr=plain)(cls)
        cls.__reduce__ = reduce  # type: ignore[method-assign,assignment]
        return cls

    return register


def stored_mapping(name: str) -> Callable[[_Class], _Class]:
    """Let a subclass of dict be pickled, and copied, as itself under `name`."""

    def reduce(mapping: Any) -> tuple[Any, ...]:
        return restore, (name, FORMAT, {"items": tuple(mapping.items())})

    def register(cls: _Class) -> _Class:
        _CLASSES[name] = cls
        cls.__reduce__ = reduce  # type: ignore[method-assign,assignment]
        return cls

    return register


def fields_of(record: Any) -> dict[str, Any]:
    """A dataclass's fields by name, without copies."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def answer_for_former_modules(*public: ModuleType) -> None:
    """Let the modules that no longer exist give the names of these."""
    former = ModuleType("deconv_cvx._former")
    vars(former).update({name: getattr(each, name) for each in public for name in each.__all__})
    for folder, names in _FORMER_MODULES.items():
        sys.modules.update({f"deconv_cvx.{folder}.{name}": former for name in names.split()})


def restore(name: str, version: int, fields: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise ValueError(
            f"This {name} was stored in format {version}, but this release reads up to "
            f"{FORMAT}; upgrade deconv_cvx."
        )
    if version < 3:
        name, fields = _to_format_3(name, fields)
    if name == "Counting":  # a record that its owner's migration takes apart
        return fields
    if version < 4:
        name, fields = _to_format_4(name, fields)
    if version < 5:
        fields = _to_format_5(fields)
    if issubclass(_CLASSES[name], dict):
        return _CLASSES[name](fields["items"])
    record: Any = object.__new__(_CLASSES[name])
    if hasattr(record, "_from_storage"):
        fields = record._from_storage(fields, version)
    for field, value in fields.items():
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
        object.__setattr__(record, field, value)
    return record


def _to_format_5(fields: dict[str, Any]) -> dict[str, Any]:
    """Early labels were bare arrays, which would carry pandas' objects into a new pickle."""

    def as_record(labels: Any) -> Any:
        if isinstance(labels, dict):
            return {name: as_record(each) for name, each in labels.items()}
        if isinstance(labels, np.ndarray):
            return restore("Labels", FORMAT, {"values": labels, "names": (None,)})
        return labels

    return fields | {key: as_record(fields[key]) for key in fields.keys() & {"labels", "_labels"}}


def _to_format_4(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if name == "Recording":
        limits = {end: np.asarray(fields[end]) for end in ("low", "high")}
        own = {"_chance": fields["chance"], "_breaks": fields["marks"]}
        return "Truncation", limits | own | {"outside": fields["outside"]}
    if name == "Certificate":
        modes = [] if fields.get("mode") is None else [AT_MODE.format(fields["mode"])]
        stationary = [STATIONARY] if fields.get("tangent") else []
        fields |= {"conditions": (*stationary, *modes)}
    renamed = {"recording": "truncation", "marks": "breaks"}
    return name, {renamed.get(key, key): value for key, value in fields.items()}


def _to_format_3(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    counting = fields.pop("counting", None) if name == "Group" else None
    if counting:
        return "CountGroup", {**counting, "size": fields["scale"], "rows": fields["rows"]}
    return name, {"_masses" if key == "_atoms" else key: value for key, value in fields.items()}
