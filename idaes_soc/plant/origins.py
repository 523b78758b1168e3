"""Where a variable's bound came from: the plant, a unit model or a property package."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pyomo.environ as pyo
from idaes.core import ReactionBlockDataBase, StateBlockData, UnitModelBlockData

from idaes_soc.plant.nlp import Source


class Origins:
    """Classifies the bounds of `variables`."""

    def __init__(self, variables: list[Any]) -> None:
        self._homes: dict[int, Any] = {}
        self._counts: Counter[tuple[Any, ...]] = Counter()
        for variable in variables:
            if (family := self._family(variable)) is not None:
                lower, upper = variable.bounds
                self._counts.update([family, (*family, 0, lower), (*family, 1, upper)])

    def _home(self, block: Any) -> Any:
        """The nearest property block or unit model around `block`, or None."""
        if block is None or isinstance(
            block, StateBlockData | ReactionBlockDataBase | UnitModelBlockData
        ):
            return block
        if id(block) not in self._homes:
            self._homes[id(block)] = self._home(block.parent_block())
        return self._homes[id(block)]

    def _family(self, variable: Any) -> tuple[Any, ...] | None:
        """What a property variable shares with its twins in the other state blocks."""
        home = self._home(variable.parent_block())
        if not isinstance(home, StateBlockData | ReactionBlockDataBase):
            return None
        return id(home.params), variable.parent_component().local_name, variable.index()

    def source(self, variable: Any, end: int, bound: float) -> Source:
        """The origin of the lower (`end` 0) or upper (1) `bound` of `variable`."""
        sign_only = end == 0 and abs(bound) <= 1e-6
        if self._home(variable.parent_block()) is None:
            return "default" if sign_only else "bound"
        family = self._family(variable)
        shared = (
            family is not None and self._counts[*family, end, bound] == self._counts[family] > 1
        )
        if not (shared or _declared(variable, end, bound)) or _restated(variable, end):
            return "bound"
        fraction = "frac" in variable.parent_component().local_name and bound >= 1
        return "default" if family is None or sign_only or fraction else "validity"


def _original(variable: Any, end: int) -> Any:
    """The bound that the variable was built with."""
    rule = getattr(variable.parent_component(), "_rule_bounds", None)
    return ((rule and rule(variable.parent_block(), variable.index())) or (None, None))[end]


def _declared(variable: Any, end: int, bound: float | None) -> bool:
    """Whether the variable has had this bound since it was built."""
    if bound == variable.domain.bounds()[end]:
        return True
    original, unit = _original(variable, end), variable.get_units()
    if original is None or bound is None:
        return False
    if unit is not None and getattr(original, "is_expression_type", bool)():
        original = pyo.units.convert(original, unit)
    return bool(abs(pyo.value(original) - bound) <= 1e-12 * abs(bound))


def _restated(variable: Any, end: int) -> bool:
    """Whether someone gave the variable a range of its own that keeps one original end."""
    original, other = _original(variable, end), 1 - end
    return (
        isinstance(original, int | float)
        and original is not (variable._lb, variable._ub)[end]
        and not _declared(variable, other, variable.bounds[other])
    )
