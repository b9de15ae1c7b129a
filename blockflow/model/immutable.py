"""Makes a class an immutable record of its annotated attributes, with errors that give the cure."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, dataclass_transform

from blockflow.errors import DiagramError, suggest


class _WrongCall(DiagramError, TypeError):
    pass


class _Assignment(DiagramError, dataclasses.FrozenInstanceError):
    pass


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Immutable:
    """Makes each subclass a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        annotations, own = dict(cls.__annotations__), vars(cls)
        inherited = getattr(cls, "__dataclass_fields__", {})
        clashes = {"dt", "offset"} & annotations.keys() | {"dt"} & own.keys()
        for name in clashes if inherited else ():
            raise DiagramError(
                f"{cls.__name__} declares '{name}', which is part of every block's timing. "
                "Give it another name, or use `period` for a sample time."
            )
        # `period = 0.1` in a subclass is meant as a new default.
        for name in inherited.keys() & own.keys():
            annotations.setdefault(name, inherited[name].type)
        for name in annotations.keys() & own.keys():
            if isinstance(own[name], dataclasses.Field) or "ClassVar" in str(annotations[name]):
                continue
            options = {"kw_only": inherited[name].kw_only} if name in inherited else {}
            if type(own[name]).__hash__ is None:
                options["default_factory"] = functools.partial(copy.copy, own[name])
            else:
                options["default"] = own[name]
            setattr(cls, name, dataclasses.field(**options))
        cls.__annotations__ = annotations
        try:
            dataclasses.dataclass(frozen=True, eq=False)(cls)
        except TypeError as error:
            raise _WrongCall(
                f"{cls.__name__}: {error}. Give it a default too, and leave `inputs` and `outputs` "
                "without an annotation."
            ) from None
        del cls.__setattr__, cls.__delattr__  # those below say what to do instead
        setattr(cls, "__init__", _explaining(cls.__init__))  # noqa: B010

    def __setattr__(self, name: str, value: object) -> None:
        raise _Assignment(
            f"{type(self).__name__} is immutable, so '{name}' cannot be assigned. Declare "
            "arguments as annotated attributes with no __init__, work out values in a "
            "cached_property, keep what changes in the state, and change a parameter with sim.set."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def _explaining(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that names the parameter which was probably meant."""

    @functools.wraps(init)
    def explaining(block: Any, /, *arguments: Any, **named: Any) -> None:
        try:
            init(block, *arguments, **named)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # the call itself was sound
                raise
            kind, known = type(block).__name__, list(inspect.signature(init).parameters)[1:]
            for name in (name for name in named if name not in known):
                message = f"{kind} has no parameter '{name}'. {suggest(name, known)}"
                raise _WrongCall(message) from None
            raise _WrongCall(
                f"{kind}({', '.join(known)}){str(error).partition('()')[2]}."
            ) from None

    return explaining
