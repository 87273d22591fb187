"""A hash of the user's functions and classes, with all the helpers and values that they name.

It is made from the code that would run, not from its file, so comments and other lines of a script
do not count. A library's code counts by its name alone. Pickles and Dask's tokens cannot stand in
for it: they hold line numbers, and only the names of what can be imported.
"""

from __future__ import annotations

import dis
import hashlib
import importlib.util
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.products import Product

_LIBRARIES = {"pypsa_flexoptions", "pypsa", "linopy"}  # even where they run from a checkout
_FROM_FIELDS = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def code_digest(roots: Sequence[Any]) -> str:
    """`roots` are functions, classes or other callables."""
    reader = _Reader(roots)
    found = reader.digest(list(roots))
    return hashlib.sha256(found + reader.digest_of_modules()).hexdigest()


class _Reader:
    def __init__(self, roots: Sequence[Any]) -> None:
        # A package of the user's may be installed among the libraries.
        packages = {_package(root.func if isinstance(root, partial) else root) for root in roots}
        self._is_own = dict.fromkeys(packages - sys.stdlib_module_names, True)
        self._is_own |= dict.fromkeys(_LIBRARIES, False)
        self._seen: dict[int, tuple[Any, bytes]] = {}  # the value is kept, so its id stays its own
        self._modules: dict[str, ModuleType] = {}  # the user's, that the code refers to
        self._names: set[str] = set()  # all that the code may look up in them

    def digest(self, value: Any) -> bytes:
        if isinstance(value, _PLAIN):
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            parts = b"".join(map(self.digest, self._parts(value)))
            self._seen[id(value)] = value, hashlib.sha256(parts).digest()
        return self._seen[id(value)][1]

    def digest_of_modules(self) -> bytes:
        """Of what is named as `module.name`, which may name more in its turn."""
        found: dict[tuple[str, str], bytes] = {}
        while waiting := sorted(self._attributes() - found.keys()):
            for module, name in waiting:
                found[module, name] = self.digest(vars(self._modules[module])[name])
        return self.digest(found)

    def _attributes(self) -> set[tuple[str, str]]:
        return {
            (label, name)
            for label, module in self._modules.items()
            for name in self._names & vars(module).keys()
            if not name.startswith("__")
        }

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            if self._owns(value.__name__):
                self._modules[value.__name__] = value
            return [value.__name__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, list | tuple):
            return [type(value), *value]
        # The order of a set, and of a dict that was made from one, differs between processes.
        if isinstance(value, Set):
            return [type(value), *sorted(map(self.digest, value))]
        if isinstance(value, Mapping):
            default = value.default_factory if isinstance(value, defaultdict) else None
            return [type(value), default, *sorted(map(self.digest, value.items()))]
        try:
            if hasattr(value, "__wrapped__") and not self._owns(type(value).__module__):
                return [type(value), value.__wrapped__]  # a static method, or one with a cache
            return [type(value), self.digest(_contents(value))]
        except Exception:  # such as a lock or an open file. Each has errors of its own.
            return [type(value)]

    def _of_function(self, function: FunctionType) -> list[Any]:
        closure = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it has no value yet
                closure.append(cell.cell_contents)
        scope = function.__globals__
        if not self._owns(scope.get("__name__", "")):  # a decorator may hold code of the user's
            wrapped = [x for x in closure if inspect.isfunction(x)]
            return [_package(function), function.__qualname__, wrapped]
        named = {}
        steps = list(_instructions(function.__code__))
        for at, step in enumerate(steps):
            if not isinstance(name := step.argval, str):
                continue
            self._names.add(name)
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not name.startswith("__"):
                named[name] = scope.get(name)
            elif step.opname == "IMPORT_NAME":  # which happens only when the function runs
                level, members = (before.argval for before in steps[at - 2 : at])
                if level or self._owns(name):
                    with suppress(ImportError):
                        named[f"import {at}"] = __import__(name, scope, None, members, level)
        return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, named]

    def _of_class(self, cls: type) -> list[Any]:
        if not self._owns(cls.__module__):
            return [_package(cls), cls.__qualname__]
        members = {
            name: member
            for name, member in vars(cls).items()
            if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
        }
        if issubclass(cls, Product):  # a later release may add to the settings that it inherits
            members = {k: v for k, v in members.items() if k not in _FROM_FIELDS}
        return [cls.__qualname__, cls.__bases__, members]

    def _owns(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package not in self._is_own:
            self._is_own[package] = not _is_installed(package)
        return self._is_own[package]


def _package(value: Any) -> str:
    return (getattr(value, "__module__", None) or "").partition(".")[0]


def _is_installed(package: str) -> bool:
    if package in sys.stdlib_module_names:
        return True
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):  # a script or a notebook
        return False
    if spec is None:
        return False
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return any({"site-packages", "dist-packages"} & {*Path(place).parts} for place in places)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions and comprehensions within it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _contents(value: Any) -> list[Any]:
    """What an object holds, without the caches and the layout in memory that a pickle has."""
    if isinstance(value, np.ndarray):
        data = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [value.dtype.str, value.shape, data]
    if isinstance(value, pd.Index):
        return [list(value.names), value.to_numpy()]
    if isinstance(value, pd.Series):
        return [value.name, value.index, value.to_numpy()]
    if isinstance(value, pd.DataFrame):
        return [value.columns, value.index, value.to_numpy()]
    if isinstance(value, xr.DataArray):
        return [value.to_dict(data="array")]
    if isinstance(value, Network):
        components = [c for c in value.components if c.name != "SubNetwork"]
        return [value.snapshot_weightings, {c.name: (c.static, c.dynamic) for c in components}]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(recipe := value.__reduce_ex__(4), str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]
