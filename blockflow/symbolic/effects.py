"""Tells whose code a function is, and finds side effects without running them."""

import builtins
import collections
import functools
import inspect
import io
import itertools
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from blockflow.symbolic.bytecode import ITEM, Reference, Use, facts_of, parameters_of
from blockflow.symbolic.values import Untraceable

_RANDOM, _CLOCK = "it draws random numbers", "it reads a clock"
_PRINTS, _WORLD = "it prints or logs", "it uses a file, a device or another process"
_BY_MODULE = {
    **dict.fromkeys(("random", "_random", "secrets", "uuid", "numpy.random"), _RANDOM),
    **dict.fromkeys(("time", "timeit"), _CLOCK),
    **dict.fromkeys(("logging", "warnings", "_warnings", "pprint", "pdb", "tqdm"), _PRINTS),
    **dict.fromkeys(("io", "_io", "os", "posix", "nt", "shutil", "_csv", "sqlite3"), _WORLD),
    **dict.fromkeys(("socket", "_socket", "subprocess", "multiprocessing", "queue"), _WORLD),
    **dict.fromkeys(("_queue", "threading", "urllib", "http", "requests", "zmq"), _WORLD),
    **dict.fromkeys(("serial", "pyvisa", "nidaqmx", "can", "matplotlib"), _WORLD),
}
_BY_NAME = {
    "builtins": {"print": _PRINTS, "input": _WORLD, "breakpoint": "it has a breakpoint"},
    "datetime": dict.fromkeys(("now", "utcnow", "today"), _CLOCK),
    "scipy": {"rvs": _RANDOM},
    "pathlib": dict.fromkeys(
        ("open", "read_text", "read_bytes", "write_text", "write_bytes", "exists"), _WORLD
    ),
    "numpy": dict.fromkeys(
        ("save", "savez", "savez_compressed", "savetxt", "load", "loadtxt", "genfromtxt"), _WORLD
    )
    | dict.fromkeys(("fromfile", "fromregex", "memmap", "seterr", "set_printoptions"), _WORLD),
}
CONTAINERS = (list, dict, set, bytearray, collections.deque, np.ndarray)
MUTATORS = frozenset(
    "add append appendleft clear discard extend extendleft fill insert pop popitem popleft put "  # noqa: SIM905
    "remove reverse rotate setdefault sort update __setitem__ __delitem__".split()
)
_MOST_ITEMS = 50
_MOST_FUNCTIONS = 500
_STANDARD_LIBRARY = (sysconfig.get_path("stdlib"), "<frozen")


def module_of(value: Any) -> str:
    """The module that defines a function, a class, a method's class or an object's class."""
    if isinstance(value, ModuleType):
        return value.__name__
    if inspect.isroutine(value):
        owner = getattr(value, "__self__", None)
        if owner is not None:
            return module_of(owner)
    elif not isinstance(value, type | np.ufunc | type(np.sum)):
        value = type(value)
    return getattr(value, "__module__", None) or ""


def side_effect(value: Any) -> str | None:
    """Why using this function or object is not pure, for the kinds that are known."""
    module = module_of(value)
    package = module.partition(".")[0]
    if isinstance(value, FunctionType) and not _is_installed(value.__code__.co_filename):
        return None  # the user's own module may have any name
    if reason := _BY_MODULE.get(package) or _BY_MODULE.get(".".join(module.split(".")[:2])):
        return reason
    if isinstance(value, io.IOBase):
        return _WORLD
    if isinstance(value, Iterator):
        return "it advances an iterator outside itself"
    if package in _BY_NAME and callable(value):
        return _BY_NAME[package].get(getattr(value, "__name__", ""))
    return None


@functools.lru_cache(maxsize=1024)
def _is_installed(file: str) -> bool:
    return file.startswith(_STANDARD_LIBRARY) or "site-packages" in file or "dist-packages" in file


@functools.lru_cache(maxsize=1024)
def packages_of(cls: type) -> frozenset[str]:
    """The packages that a block's own code lives in, although they may be installed ones."""
    packages = {base.__module__.partition(".")[0] for base in cls.__mro__}
    return frozenset(packages - sys.stdlib_module_names | {"blockflow"})


def is_own(function: Any, packages: frozenset[str]) -> bool:
    """Whether this is Python code of the user's, and not of a library."""
    return isinstance(function, FunctionType) and (
        not _is_installed(function.__code__.co_filename)
        or function.__globals__.get("__name__", "").partition(".")[0] in packages
    )


def place(code: CodeType, line: int) -> str:
    return f"{code.co_filename}:{line}"


def rebinding(code: CodeType, use: Use) -> Untraceable:
    reason = f"it changes '{use.reference}', a variable outside itself"
    return Untraceable(reason, place(code, use.line), impure=True)


class EffectSearch:
    """Looks through a function and all that it can reach, for when a trace ends early."""

    def __init__(self, packages: frozenset[str]) -> None:
        self.packages = packages
        self.seen: dict[tuple[int, ...], Any] = {}

    def in_callable(self, value: Any, *args: Any, **named: Any) -> Untraceable | None:
        if isinstance(value, MethodType):
            return self.in_callable(value.__func__, value.__self__, *args, **named)
        if isinstance(value, functools.partial):
            return self.in_callable(value.func, *value.args, *args, **value.keywords | named)
        if isinstance(value, np.vectorize):
            return self.in_callable(value.pyfunc)
        if is_own(value, self.packages):
            return self._in_function(value, args, named)
        if is_own(method := inspect.getattr_static(type(value), "__call__", None), self.packages):
            return self.in_callable(method, value, *args, **named)
        wrapped = inspect.getattr_static(value, "__wrapped__", None) if callable(value) else None
        return self.in_callable(wrapped, *args) if isinstance(wrapped, FunctionType) else None

    def _in_function(
        self, function: FunctionType, args: tuple[Any, ...], named: Mapping[str, Any]
    ) -> Untraceable | None:
        key = tuple(map(id, (function, *args)))
        if key in self.seen or len(self.seen) > _MOST_FUNCTIONS:
            return None
        self.seen[key] = function, args
        code = function.__code__
        positional = parameters_of(code)[: code.co_argcount]
        bound = dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
        bound |= {**(function.__kwdefaults__ or {}), **named}
        bound |= zip(positional, args, strict=False)
        for use in facts_of(code).uses:
            if use.action == "rebind":
                return rebinding(code, use)
            values = _resolve(use.reference, function, bound)
            if use.reference == Reference("global", "super") and args:
                values = _inherited(args[0], code.co_names)
            for value in values:
                if reason := _effect_of(use, value):
                    return Untraceable(reason, place(code, use.line), impure=True)
                if found := self.in_callable(value):
                    return found
        return None


def _effect_of(use: Use, value: Any) -> str | None:
    name = use.reference
    if use.action == "change" or (use.action == "update" and isinstance(value, CONTAINERS)):
        return f"it changes '{name}', which lives outside it"
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
    if isinstance(owner, CONTAINERS) and value.__name__ in MUTATORS:
        return f"it changes a {type(owner).__name__} outside itself, with '{name}'"
    return None if isinstance(value, ModuleType) else side_effect(value)


def _inherited(owner: Any, names: tuple[str, ...]) -> list[Any]:
    found = [vars(base).get(name) for base in type(owner).__mro__ for name in names]
    return [MethodType(method, owner) for method in found if isinstance(method, FunctionType)]


def closure_of(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            continue  # not assigned yet
    return values


def _resolve(reference: Reference, function: FunctionType, bound: Mapping[str, Any]) -> list[Any]:
    """The objects that a reference may stand for. None of the user's code is run."""
    scopes: dict[str, Mapping[str, Any]] = {
        "global": collections.ChainMap(function.__globals__, vars(builtins)),
        "free": closure_of(function),
        "parameter": bound,
        "module": sys.modules,
    }
    scope = scopes[reference.scope]
    values = [scope[reference.name]] if reference.name in scope else []
    for step in reference.steps:
        values = [part for value in values for part in _parts(value, step)][:_MOST_ITEMS]
    return values


def _parts(value: Any, step: str) -> list[Any]:
    if step == ITEM:
        items = value.values() if isinstance(value, dict) else value
        is_plain = isinstance(value, dict | list | tuple)
        return list(itertools.islice(items, _MOST_ITEMS)) if is_plain else []
    if isinstance(value, ModuleType):
        return [getattr(value, step)] if hasattr(value, step) else []
    found = inspect.getattr_static(value, step, None)
    if isinstance(found, property) and found.fget and not isinstance(value, type):
        return [MethodType(found.fget, value)]
    binds = inspect.isroutine(found) and not isinstance(found, functools.cached_property)
    if binds or isinstance(found, MemberDescriptorType):
        found = getattr(value, step, None)
    return [] if found is None else [found]
