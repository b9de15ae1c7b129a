"""The world as traced code sees it: read-only, and with functions that accept signals.

Nothing shared is patched. Each of the user's functions is copied, and the copy's globals, closure
and defaults are stand-ins, made as they are first used.
"""

import builtins
import collections
import enum
import functools
import sys
import typing
from collections.abc import Callable
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from blockflow.symbolic import effects
from blockflow.symbolic.bytecode import facts_of
from blockflow.symbolic.delay_line import DelayLine
from blockflow.symbolic.formula import Formula
from blockflow.symbolic.path import ACTIVE, current, refuse
from blockflow.symbolic.python_functions import REPLACEMENTS
from blockflow.symbolic.read_only import OuterDict, OuterList, OuterSet, OuterTuple
from blockflow.symbolic.traced import (
    DTYPES,
    IMPLEMENTATIONS,
    VARIES,
    Array,
    Scalar,
    Traced,
    call,
    plain_value,
)
from blockflow.symbolic.traced_line import TracedLine
from blockflow.symbolic.values import Untraceable

_ATOMS = frozenset({float, int, bool, str, bytes, complex, range, slice, type(None), type(...)})
_IMMUTABLE = (np.number, np.bool_, np.dtype, enum.Enum, frozenset, float, int, str, np.finfo)
# These treat stand-ins as they treat anything else, and touch nothing but their arguments.
_HARMLESS = {
    id(value): value
    for value in (
        *(abs, dict, divmod, enumerate, filter, format, frozenset, getattr, hasattr, iter, len),
        *(list, map, next, pow, range, repr, reversed, round, set, setattr, slice, sorted, str),
        *(sum, tuple, zip, functools.partial, functools.reduce, typing.cast, collections.deque),
    )
}
_HARMLESS_MODULES = ("_operator", "itertools", "_bisect")
# Their functions may be called on constants.
_PURE_MODULES = ("numpy", "math", "cmath", "scipy.linalg", "scipy.special", "scipy.signal")
_MISSING = object()


class Outer:
    """Stands for a module, function, class or object. Its own state hides from traced code."""

    __slots__ = ("state",)

    def __init__(self, sandbox: "Sandbox", target: Any, *, local: bool = False) -> None:
        object.__setattr__(self, "state", _State(sandbox, target, {}, local))

    def __getattribute__(self, name: str) -> Any:
        state = _state(self)
        if name in state.attributes:
            return state.attributes[name]
        return state.sandbox.attribute(state.target, name)

    def __setattr__(self, name: str, value: Any) -> None:
        state = _state(self)
        if not state.local:
            refuse(f"it changes '{name}', an attribute outside itself", impure=True)
        if hasattr(_inherited(type(state.target), name), "fset"):
            refuse(f"it sets the property '{name}'")
        state.attributes[name] = value

    def __call__(self, *args: Any, **options: Any) -> Any:
        state = _state(self)
        return state.sandbox.invoke(state.target, *args, **options)

    def __bool__(self) -> bool:
        cls = type(_state(self).target)
        if hasattr(cls, "__bool__"):
            return bool(_special("__bool__")(self))
        return not hasattr(cls, "__len__") or _special("__len__")(self) > 0

    def __eq__(self, other: object) -> Any:
        target = _state(self).target
        if isinstance(target, type):
            return target == _real(other)
        if type(target).__eq__ is object.__eq__:
            return self is other
        return _special("__eq__")(self, other)

    def __hash__(self) -> int:
        return hash(_state(self).target)

    def __or__(self, other: Any) -> Any:
        return _state(self).target | _real(other)

    def __ror__(self, other: Any) -> Any:
        return _real(other) | _state(self).target

    def __repr__(self) -> NoReturn:
        refuse("it turns an object into text")


class _State(typing.NamedTuple):
    sandbox: "Sandbox"
    target: Any
    attributes: dict[str, Any]
    local: bool  # made by the traced code, which may therefore change it


def _state(outer: Outer) -> _State:
    state: _State = object.__getattribute__(outer, "state")
    return state


def _real(value: Any) -> Any:
    return _state(value).target if type(value) is Outer else value


def _real_class(value: Any) -> Any:
    if isinstance(value, tuple) and any(type(item) is Outer for item in value):
        return tuple(map(_real_class, value))
    return _real(value) if isinstance(_real(value), type) else value


def _special(name: str) -> Callable[..., Any]:
    def method(outer: Outer, *args: Any) -> Any:
        sandbox, target, _, _ = _state(outer)
        if reason := effects.side_effect(target):
            refuse(reason, impure=True)
        if target is np.r_ and not any(isinstance(part, str | slice) for part in args[0]):
            return call(np.hstack, args[0])
        found = _inherited(type(target), name)
        if not effects.is_own(found, sandbox.packages):
            refuse(f"it uses a {type(target).__name__}, which cannot be traced")
        return sandbox.invoke(found, outer, *args)

    return method


for _name in "getitem setitem len iter next contains add radd sub rsub mul rmul matmul neg".split():  # noqa: SIM905
    setattr(Outer, f"__{_name}__", _special(f"__{_name}__"))


def _inherited(cls: type, name: str, after: type | None = None) -> Any:
    bases = cls.__mro__
    for base in bases[bases.index(after) + 1 :] if after else bases:
        if name in base.__dict__:
            return base.__dict__[name]
    return _MISSING


class Globals(dict[str, Any]):
    def __init__(self, sandbox: "Sandbox", real: dict[str, Any]) -> None:
        super().__init__(__builtins__={"__import__": sandbox.import_module})
        self.sandbox = sandbox
        self.real = real

    def __missing__(self, name: str) -> Any:
        value = self.real[name] if name in self.real else vars(builtins)[name]
        stand_in = self[name] = self.sandbox.guard(value)
        return stand_in


class _Super:
    def __init__(self, cls: Any = None, outer: Any = None) -> None:
        if cls is None:
            frame = sys._getframe(1)
            cls, outer = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        self.place = _real(cls), outer

    def __getattribute__(self, name: str) -> Any:
        cls, outer = object.__getattribute__(self, "place")
        sandbox, target, _, _ = _state(outer)
        found = _inherited(type(target), name, after=cls)
        if isinstance(found, property | functools.cached_property):
            return sandbox.invoke(found.fget if isinstance(found, property) else found.func, outer)
        return sandbox.guard(getattr(super(cls, target), name))


def _isinstance(value: Any, classes: Any) -> bool:
    classes = _real_class(classes)
    if isinstance(value, Scalar):
        sample = DTYPES[value.kind](0)
        if isinstance(sample, classes) != isinstance(np.array(sample).item(), classes):
            refuse("it asks whether a signal is Python's number or NumPy's")
    else:
        samples = {Array: np.empty(0), TracedLine: DelayLine(1)}
        sample = samples.get(type(value), _real(value))
    return isinstance(sample, classes)


class Sandbox:
    def __init__(self, packages: frozenset[str]) -> None:
        self.packages = packages
        # Each entry also holds the original, so that its id is not used again.
        self._stand_ins: dict[int, tuple[Any, Any]] = {}
        self._copies: dict[FunctionType, FunctionType] = {}

    def override(self, target: Any, attributes: dict[str, Any]) -> None:
        _state(self.guard(target)).attributes.update(attributes)

    def guard(self, value: Any) -> Any:
        """What traced code gets in place of a value from outside."""
        if type(value) in _ATOMS or id(value) in _HARMLESS:
            return value
        if id(value) not in self._stand_ins:
            self._stand_ins[id(value)] = value, self._stand_in(value)
        return self._stand_ins[id(value)][1]

    def _stand_in(self, value: Any) -> Any:
        cls = type(value)
        if cls is np.ndarray:
            view = value.view()
            view.flags.writeable = False
            return Array(view) if value.dtype != object else Outer(self, value)
        if cls in (list, tuple):
            return (OuterList if cls is list else OuterTuple)(map(self.guard, value))
        if cls in (dict, collections.OrderedDict):
            return OuterDict({key: self.guard(item) for key, item in value.items()})
        if cls is set:
            return OuterSet(value)
        if value is super:
            return _Super
        if isinstance(value, type):
            as_it_is = issubclass(value, BaseException) or _is_record(value)
            return value if as_it_is else Outer(self, value)
        if _is_record(cls):
            return cls._make(map(self.guard, value))
        return value if isinstance(value, _IMMUTABLE) else Outer(self, value)

    def import_module(self, name: str, _globals: Any, _locals: Any, names: Any, level: int) -> Any:
        scope = _globals.real if isinstance(_globals, Globals) else None
        module = __import__(name, scope, None, names, level)
        # NumPy's C code also imports, through the frame that called it, and passes a list.
        return module if isinstance(names, list) else self.guard(module)

    def attribute(self, target: Any, name: str) -> Any:
        if name == "__dict__":
            refuse("it reads __dict__")
        if isinstance(target, ModuleType | type | FunctionType | np.ufunc):
            return self.guard(getattr(target, name))
        found = _inherited(type(target), name)
        if isinstance(found, property):
            return self.invoke(found.fget, self.guard(target))
        if isinstance(found, functools.cached_property):
            return self._cached(target, name, found.func)
        if hasattr(type(found), "__get__") and not (
            callable(found) or isinstance(found, classmethod | MemberDescriptorType)
        ):
            if name != "__class__":
                refuse(f"it reads '{name}' of a {type(target).__name__}, which may change")
        elif found is _MISSING and name not in getattr(target, "__dict__", ()):
            fallback = _inherited(type(target), "__getattr__")
            if fallback is not _MISSING:
                return self.invoke(fallback, self.guard(target), name)
        return self.guard(object.__getattribute__(target, name))

    def _cached(self, target: Any, name: str, getter: Any) -> Any:
        outer = self.guard(target)
        _, _, overridden, local = _state(outer)
        if local or (overridden and _may_read(getter, type(target), overridden, set())):
            return self.invoke(getter, outer)
        return self.guard(_untraced(getattr, target, name))

    def invoke(self, function: Any, /, *args: Any, **options: Any) -> Any:
        known = type(function).__hash__ is not None and not isinstance(function, MethodType)
        if known and function in REPLACEMENTS:
            return REPLACEMENTS[function](*args, **options)
        if not (known and function in IMPLEMENTATIONS) and not _is_numeric_ufunc(function):
            if effects.is_own(function, self.packages):
                return self._copy(function)(*args, **options)
            if (target := self._unwrapped(function)) is not None:
                return target(*args, **options)
        named = {name: _real_class(value) for name, value in options.items()}
        return call(function, *map(_real_class, args), **named)

    def _unwrapped(self, function: Any) -> Callable[..., Any] | None:
        """What to call for all but plain functions; None for a pure one of a known library."""
        if isinstance(function, MethodType) and effects.is_own(function.__func__, self.packages):
            return functools.partial(self.invoke, function.__func__, self.guard(function.__self__))
        if isinstance(function, Formula):
            return function
        if isinstance(function, functools.partial):
            parts = self.guard((function.func, function.args, function.keywords))
            return functools.partial(parts[0], *parts[1], **parts[2])
        if isinstance(function, functools._lru_cache_wrapper):
            return functools.partial(self.invoke, function.__wrapped__)
        if effects.is_own(method := _inherited(type(function), "__call__"), self.packages):
            return functools.partial(self.invoke, method, self.guard(function))
        if reason := effects.side_effect(function):
            refuse(reason, impure=True)
        if isinstance(function, type) and effects.is_own(function.__init__, self.packages):  # type: ignore[misc]
            return functools.partial(self._construct, function)
        if (reflection := self._reflection(function)) is not None:
            return reflection
        module, name = effects.module_of(function), getattr(function, "__name__", None)
        if module in _HARMLESS_MODULES and name and not _is_method(function):
            return typing.cast(Callable[..., Any], function)
        pure = any(module == known or module.startswith(known + ".") for known in _PURE_MODULES)
        if not pure or not name or _is_method(function) or isinstance(function, np.vectorize):
            refuse(f"it calls {name or type(function).__name__}(), which cannot be traced")
        return None

    def _reflection(self, function: Any) -> Callable[..., Any] | None:
        def type_of(value: Any) -> Any:
            if type(value) is not Outer and type(value) not in _ATOMS:
                refuse("it asks for the type of a signal or a container")
            return self.guard(type(_real(value)))

        replacements: dict[int, Callable[..., Any]] = {
            id(isinstance): _isinstance,
            id(callable): lambda value: callable(_real(value)),
            id(type): type_of,
            id(object.__setattr__): setattr,
        }
        return replacements.get(id(function))

    def _construct(self, cls: Any, /, *args: Any, **options: Any) -> Any:
        if cls is Formula:
            return self.guard(Formula(*args, **options))
        if cls.__new__ is not object.__new__ or hasattr(cls, "__del__"):
            refuse(f"it makes a {cls.__name__}, which cannot be traced")
        instance = object.__new__(cls)
        outer = Outer(self, instance, local=True)
        self._stand_ins[id(instance)] = instance, outer
        self.invoke(cls.__init__, outer, *args, **options)
        return outer

    def _copy(self, function: FunctionType) -> FunctionType:
        if function not in self._copies:
            code = function.__code__
            facts = facts_of(code)
            for use in facts.rebindings:
                raise effects.rebinding(code, use)
            for reason, line in facts.obstacles:
                raise Untraceable(reason, effects.place(code, line))
            values = effects.closure_of(function)
            closure = tuple(
                CellType(self.guard(values[name])) if name in values else CellType()
                for name in code.co_freevars
            )
            scope = Globals(self, function.__globals__)
            defaults = tuple(map(self.guard, function.__defaults__ or ()))
            copy = FunctionType(code, scope, function.__name__, defaults, closure)
            copy.__kwdefaults__ = self.guard(function.__kwdefaults__)
            self._copies[function] = copy
        return self._copies[function]


def _untraced(function: Callable[..., Any], *args: Any) -> Any:
    token = ACTIVE.set(None)
    try:
        return function(*args)
    finally:
        ACTIVE.reset(token)


def _is_record(cls: type) -> bool:
    """A named tuple without methods of its own, which would run unguarded."""
    return (
        cls.__bases__ == (tuple,)
        and hasattr(cls, "_fields")
        and not any(
            isinstance(member, property | FunctionType) and name not in _RECORD_MEMBERS
            for name, member in vars(cls).items()
        )
    )


_RECORD_MEMBERS = frozenset(vars(collections.namedtuple("Empty", ())))


def _is_numeric_ufunc(function: Any) -> bool:
    return isinstance(function, np.ufunc) and any("O" not in loop for loop in function.types)


def _is_method(function: Any) -> bool:
    return not isinstance(getattr(function, "__self__", None), ModuleType | None)


def _may_read(getter: Any, cls: type, names: typing.Container[str], seen: set[Any]) -> bool:
    """Whether a method may read one of these attributes of its `self`."""
    if not isinstance(getter, FunctionType) or not getter.__code__.co_argcount:
        return True
    seen.add(getter)
    code = getter.__code__
    references = [use.reference for use in facts_of(code).uses if use.action == "read"]
    own = [each.steps for each in references if each[:2] == ("parameter", code.co_varnames[0])]
    read = [steps[0] for steps in own if len(steps) == 1]
    if own.count(()) > len(read) or "super" in code.co_names or "__dict__" in read:
        return True  # `self` is passed on
    for name in read:
        member = _inherited(cls, name)
        method = getattr(member, "fget", None) or getattr(member, "func", member)
        if name in names or (
            isinstance(method, FunctionType | functools._lru_cache_wrapper)
            and method not in seen
            and _may_read(method, cls, names, seen)
        ):
            return True
    return False
