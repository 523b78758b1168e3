"""Leave a Pyomo model as it was found."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo


@contextlib.contextmanager
def preserved(model: Any, read_only: bool = False) -> Iterator[None]:
    """On leaving, for any reason, undo what was done to `model` inside.

    That covers the values, fixed flags and bounds of variables, mutable parameters, active flags,
    suffix entries, and added components, such as properties that IDAES builds on demand.
    With `read_only` the caller sets nothing, so only what a look-up can add is watched.
    """
    blocks = list(model.model().block_data_objects(active=None))
    members = [dict(block.component_map()) for block in blocks]
    variables, parameters, switches, suffixes = [], [], [], []
    for component in (component for found in members for component in found.values()):
        if (read_only and component.ctype is not pyo.Suffix) or component.is_reference():
            continue
        if isinstance(component, pyo.Var):
            # The raw bounds, because the public ones merge in the domain and evaluate Params.
            variables += [
                (v, v.value, v.fixed, v.stale, v._lb, v._ub) for v in component._data.values()
            ]
        elif component.ctype is pyo.Param and component.mutable:
            parameters += [(p, p(exception=False)) for p in component._data.values()]
        elif component.ctype in (pyo.Constraint, pyo.Objective):
            switches += [(data, data.active) for data in component.values()]
        elif component.ctype is pyo.Suffix:
            suffixes.append((component, list(component.items())))
    switches = [(block, block.active) for block in blocks] + switches
    try:
        yield
    finally:
        for block, before in zip(blocks, members, strict=True):
            now = block.component_map()
            if len(now) != len(before):
                for name in [name for name in now if name not in before]:
                    block.del_component(name)
        for variable, value, fixed, stale, lower, upper in variables:
            if variable.value is not value:
                variable.set_value(value, skip_validation=True)
            variable.fixed, variable.stale, variable._lb, variable._ub = fixed, stale, lower, upper
        for parameter, value in parameters:
            if value is not None and parameter(exception=False) != value:
                parameter.set_value(value)
        for data, active in switches:
            if data.active != active:
                data.activate() if active else data.deactivate()
        for suffix, entries in suffixes:
            if len(suffix) != len(entries) or any(suffix.get(k) is not v for k, v in entries):
                suffix.clear()
                suffix.update(entries)
