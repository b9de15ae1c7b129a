"""Decides which values of a program get a variable, and which are written where they are used."""

from collections import Counter
from typing import NamedTuple

from blockflow.compiler import program as ir
from blockflow.compiler.program import Role, Statement
from blockflow.symbolic.graph import Node


class Form(NamedTuple):
    """An operation as C will spell it."""

    op: str
    args: tuple[Node, ...]


def form_of(node: Node) -> Form:
    """Finds again the functions that tracing took apart, and drops the index of a lone cell."""
    if node.op == "load" and node.value[0].size == 1:
        return Form("load", ())
    if node.op == "ne" and node.args[0] is node.args[1]:
        return Form("isnan", node.args[:1])
    if node.op == "select":
        test, second, first = node.args
        passes_nan = test.op == "or" and form_of(test.args[1]) == ("isnan", (second,))
        if passes_nan or (second.op == "const" and second.value == second.value):
            test = test.args[0] if passes_nan else test
            if test.op == "lt" and test.args in ((first, second), (second, first)):
                return Form("larger" if test.args[0] is first else "smaller", (first, second))
    return Form(node.op, node.args)


class _Place(NamedTuple):
    body: int
    # Two places with the same count have no write to memory between them.
    writes: int


class Inlining:
    """`live` values are used at all, and `inlined` ones may be written where they are used."""

    def __init__(self, body: list[Statement], named: set[Node]) -> None:
        self.inlined: set[Node] = set()
        self._named = named
        self._uses = Counter[Node]()
        self._used_at: dict[Node, _Place] = {}
        self._writes = 0
        self._walk_back(body)
        self.live = set(self._uses)

    def _walk_back(self, body: list[Statement]) -> None:
        for statement in reversed(body):
            if isinstance(statement, ir.Let):
                self._decide(statement.node, _Place(id(body), self._writes))
                continue
            self._writes += 1
            operands = ir.operands(statement)
            match statement:
                case ir.Repeat(body=inner):
                    self._use(operands, _Place(id(inner), self._writes))
                    self._walk_back(inner)
                    self._writes += 1
                    continue
                case ir.When(body=inner):
                    self._walk_back(inner)
                    self._writes += 1
                case ir.Store(region, _, node) if region.size == 1:
                    operands = (node,)
            self._use(operands, _Place(id(body), self._writes))

    def _decide(self, node: Node, here: _Place) -> None:
        if node not in self._uses:
            return
        form, there = form_of(node), self._used_at[node]
        may_change = node.op == "load" and node.value[0].role in (Role.NEXT, Role.SCRATCH)
        movable = there == here if may_change else there.body == here.body
        is_plain_cell = node.op == "load" and not form.args and not may_change
        if is_plain_cell or (self._uses[node] == 1 and movable and node not in self._named):
            self.inlined.add(node)
        self._use(form.args, there if node in self.inlined else here)

    def _use(self, nodes: tuple[Node, ...], place: _Place) -> None:
        self._uses.update(nodes)
        self._used_at.update(dict.fromkeys(nodes, place))
