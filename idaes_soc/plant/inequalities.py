"""Tell the quantity that an inequality limits from the ends that limit it."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr import InequalityExpression, RangedExpression

from idaes_soc.plant.candidates import leaves
from idaes_soc.plant.problem import Problem


class Ends:
    """Reads inequalities, whose ends may hold Params, fixed variables and disturbances."""

    def __init__(self, problem: Problem) -> None:
        self._inputs = {id(quantity.expression) for quantity in problem.inputs}
        self._disturbances = {id(quantity.expression) for quantity in problem.disturbances}

    def is_given(self, end: Any) -> bool:
        """Whether only parameters and disturbances decide `end`."""
        return all(
            id(leaf) in self._disturbances or (leaf.is_fixed() and id(leaf) not in self._inputs)
            for leaf in _leaves(end)
        )

    def _rank(self, side: Any) -> tuple[bool, bool, bool]:
        """Of two sides, the greater is the quantity."""
        found = _leaves(side)
        disturbed = any(id(leaf) in self._disturbances for leaf in found)
        return not self.is_given(side), disturbed, any(leaf.is_variable_type() for leaf in found)

    def split(self, constraint: Any) -> tuple[Any, Any, Any]:
        """Lower end, quantity and upper end of a Constraint."""
        relation = constraint.expr
        if isinstance(relation, RangedExpression):
            return tuple(relation.args)
        if isinstance(relation, InequalityExpression):
            left, right = relation.args
            first, second = self._rank(left), self._rank(right)
            if not (first[0] and second[0]):
                is_left = first >= second and hasattr(left, "is_fixed")
                return (None, left, right) if is_left else (left, right, None)
        return tuple(constraint.to_bounded_expression())


def _leaves(side: Any) -> list[Any]:
    return leaves(side) if hasattr(side, "is_fixed") else []
