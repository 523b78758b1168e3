"""Write a resolved study as a nonlinear program, once."""

from __future__ import annotations

import dataclasses
import io
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import ExternalFunctionExpression, identify_mutable_parameters
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.network import Arc
from pyomo.repn.plugins.nl_writer import NLWriter

from idaes_soc._names import listing
from idaes_soc.errors import ModelError, SolveError
from idaes_soc.local.records import Side
from idaes_soc.plant.binaries import cube_root
from idaes_soc.plant.nlp import Bound, Nlp
from idaes_soc.plant.origins import Origins
from idaes_soc.plant.problem import Problem
from idaes_soc.plant.quantities import Quantity

_SIDES: tuple[Side, Side] = ("lower", "upper")
_UNSUPPORTED = ("SOSConstraint", "LogicalConstraint", "Disjunction", "ExternalGreyBoxBlock",
                "Complementarity")  # fmt: skip


class _Substitution(StreamBasedExpressionVisitor):
    """Copies expressions with Params replaced by variables, and leaves the originals alone."""

    def __init__(self, replacements: dict[int, Any], needed: bool) -> None:
        super().__init__()
        self.replacements, self.needed = replacements, needed

    def __call__(self, expression: Any) -> Any:
        return self.walk_expression(expression) if self.needed else expression

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _node: Any, child: Any, _index: int) -> tuple[bool, Any]:
        if id(child) in self.replacements:
            return False, self.replacements[id(child)]
        return (True, None) if getattr(child, "is_expression_type", bool)() else (False, child)

    def exitNode(self, node: Any, parts: list[Any]) -> Any:
        changed = any(new is not old for new, old in zip(parts, node.args, strict=True))
        if node.is_named_expression_type():
            copy = node
            if changed:
                copy = pyo.Expression(expr=parts[0])
                copy.construct()
            self.replacements[id(node)] = copy
            return copy
        if isinstance(node, ExternalFunctionExpression):
            return cube_root(parts[0]) if _is_lost_cube_root(node._fcn) else node._fcn(*parts)
        if not changed:
            return node
        # Pyomo's classes for constant and linear terms no longer fit, so let it choose again.
        if node.getname() in ("sum", "mon", "prod", "div", "pow", "neg"):
            return node._apply_operation(parts)
        general = getattr(node, "potentially_variable_base_class", None)
        if general is not None and node.getname() not in ("abs", "max", "min", "Expr_if"):
            return general()(tuple(parts), node._name, node._fcn)
        return general()(tuple(parts)) if general else node.create_node_with_local_data(tuple(parts))


def _is_lost_cube_root(function: Any) -> bool:
    return getattr(function, "_function", "") == "cbrt" and function._library is None


def _check_supported(model: Any) -> None:
    if arcs := [arc.name for arc in model.component_data_objects(Arc, active=True)]:
        raise ModelError(
            f"The Arcs {listing(arcs)} are not expanded. Apply "
            'TransformationFactory("network.expand_arcs") to the model.'
        )
    kinds = [ctype.__name__ for ctype in model.collect_ctypes(active=True)]
    if unsupported := sorted(set(kinds) & set(_UNSUPPORTED)):
        raise ModelError(
            f"The model has an active {listing(unsupported)}, which has no smooth derivatives. "
            "Deactivate it, or replace it by constraints."
        )


class Export:
    """The exported model `nlp`, with the Pyomo objects that its rows came from.

    It frees the inputs and disturbances, so use it inside `resolved`. `nlp` outlives that.

    Parameters
    ----------
    problem : the resolved study
    further : more quantities to give rows in ``nlp.outputs``, by the name of their group

    Attributes
    ----------
    nlp : the exported model
    problem : the study, less the discovered candidates that the model does not compute
    variables : the variable of each column
    bodies : the expression of each further row
    constraints : the constraint that a further row came from, by its position in `bodies`
    """

    def __init__(
        self, problem: Problem, further: Mapping[str, Sequence[Quantity]] | None = None
    ) -> None:
        self.problem, model = problem, problem.resolver.model
        _check_supported(model)
        self._scratch = pyo.ConcreteModel()
        self._scratch.given = pyo.VarList()
        self.bodies: list[Any] = []
        self.constraints: dict[int, Any] = {}
        self._names: list[str] = []
        self._equalities: list[int] = []
        self._limits: list[tuple[Any, Bound]] = []
        self._parameters: dict[int, Any] = {}
        self._functions = list(model.model().component_objects(pyo.ExternalFunction))

        varied = [*problem.inputs, *problem.disturbances]
        given = [self._variable_for(quantity) for quantity in varied]
        lost = any(map(_is_lost_cube_root, self._functions))
        self._copy = _Substitution(dict(self._parameters), bool(self._parameters) or lost)
        for quantity, variable in zip(varied, given, strict=True):
            if quantity.expression.is_expression_type():
                body = self._copy(quantity.expression) - variable
                self._equalities.append(self._row(f"the definition of {quantity.name}", body))
        self._labels = {
            id(quantity.expression): quantity
            for quantity in (*problem.primary, *problem.measurements, *varied, *problem.limits)
            if not quantity.discovered
        }
        self._input_names = {id(quantity.expression): quantity.name for quantity in problem.inputs}
        self._read_limits()
        groups = {"measurements": problem.measurements, "primary": problem.primary}
        groups |= {name: list(quantities) for name, quantities in (further or {}).items()}
        places = {
            group: [self._place(q.name, self._copy(q.expression)) for q in quantities]
            for group, quantities in groups.items()
        }
        self.cost = 0.0 if problem.cost is None else self._copy(problem.cost)
        self._assemble(given, groups, places)

    def _variable_for(self, quantity: Quantity) -> Any:
        own = quantity.expression
        if own.is_variable_type():
            own.unfix()
            return own
        variable = self._scratch.given.add()
        variable.value = pyo.value(own, exception=False)
        if own.is_parameter_type():
            self._parameters[id(own)] = variable
        return variable

    def _row(self, name: str, body: Any) -> int:
        self.bodies.append(body)
        self._names.append(name)
        return len(self.bodies) - 1

    def _place(self, name: str, body: Any) -> Any:
        """A free variable stands for itself; anything else gets a row."""
        free = getattr(body, "is_variable_type", bool)() and not body.fixed
        return body if free else self._row(name, body)

    def _moves(self, end: Any) -> bool:
        """Whether the end of a limit depends on a variable or on a varied parameter."""
        if not hasattr(end, "is_potentially_variable"):
            return False
        parameters = identify_mutable_parameters(end) if self._parameters else ()
        return end.is_potentially_variable() or any(id(p) in self._parameters for p in parameters)

    def _add_limit(self, quantity: Quantity, ends: Sequence[Any], source: Any) -> None:
        body, place = self._copy(quantity.expression), None
        for side, end in zip(_SIDES, ends, strict=True):
            if end is None or not math.isfinite(bound := float(pyo.value(end))):
                continue
            if self._moves(end):
                where, level = self._row(quantity.name, body - self._copy(end)), 0.0
            else:
                place = self._place(quantity.name, body) if place is None else place
                where, level = place, bound
            held = self._input_names.get(id(quantity.expression))
            about = (quantity.unit, quantity.kind, quantity.owner, held)
            self._limits.append((where, Bound(quantity.name, -1, side, level, bound, source, *about)))

    def _read_limits(self) -> None:
        resolver = self.problem.resolver
        for limit in self.problem.limits:
            known = (q for q in (*self.problem.inputs, *self.problem.measurements) if q.labelled)
            twins = (q.name for q in known if q.expression is limit.expression)
            name = limit.name if limit.labelled else next(twins, limit.name)
            self._add_limit(dataclasses.replace(limit, name=name), limit.given, "study")
        for constraint in resolver.model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression()
            ranged = lower is not None and upper is not None
            if ranged and (constraint.equality or pyo.value(lower) == pyo.value(upper)):
                row = self._row(constraint.name, self._copy(body - upper))
                self._equalities.append(row)
                self.constraints[row] = constraint
            elif hasattr(body, "is_potentially_variable"):
                quantity = resolver.quantity(constraint.name, body)
                label = self._labels.get(id(quantity.expression))
                if label is not None and label.labelled:
                    quantity = dataclasses.replace(quantity, name=label.name)
                self._add_limit(quantity, (lower, upper), "constraint")
        if self._parameters:
            for variable in resolver.model.model().component_data_objects(pyo.Var):
                ends = [e if self._moves(e) else None for e in (variable._lb, variable._ub)]
                if not variable.fixed and any(end is not None for end in ends):
                    source = "input" if id(variable) in self._input_names else "bound"
                    self._add_limit(self._described(variable), ends, source)
                    for end, release in zip(ends, (variable.setlb, variable.setub), strict=True):
                        if end is not None:
                            release(None)

    def _described(self, variable: Any, name: str = "") -> Quantity:
        if id(variable) in self._labels:
            return self._labels[id(variable)]
        resolver = self.problem.resolver
        unit, kind = resolver.describe(variable, variable.parent_component().local_name)
        owner = resolver.layout.owner(variable)
        return Quantity(name or variable.name, variable, None, unit, kind, owner)

    def _write(self, wanted: list[Any]) -> tuple[str, Any]:
        scratch, sign = self._scratch, -1 if self.problem.maximize else 1
        # The last row makes sure that every wanted variable gets a column.
        bodies = [*self.bodies, sum(wanted)]
        scratch.rows = pyo.Constraint(range(len(bodies)), rule=lambda _, k: (0, bodies[k], 0))
        scratch.cost = pyo.Objective(expr=sign * self.cost)
        text = io.StringIO()
        try:
            info = NLWriter().write(
                scratch,
                text,
                linear_presolve=False,
                scale_model=False,
                skip_trivial_constraints=False,
            )
        except (ValueError, ArithmeticError, OSError, PyomoException) as error:
            raise ModelError(
                f"The model cannot be exported: {error} Give every fixed variable and parameter "
                "a value at which the equations can be evaluated."
            ) from error
        self._check_functions(text.getvalue(), info.external_function_libraries)
        if discrete := [v.name for v in info.variables if not v.is_continuous()]:
            raise ModelError(f"{listing(discrete)} is discrete and free. Fix it at its value.")
        return text.getvalue(), info

    def _check_functions(self, text: str, libraries: list[Any]) -> None:
        for function in self._functions if libraries else ():
            if isinstance(function, PythonCallbackFunction):
                if "\nF" in text and function._library in libraries:
                    raise ModelError(
                        f"{function.name} calls back into Python, which cannot be exported. "
                        "Write it as a Pyomo expression, or compile it as an AMPL function library."
                    )
            elif function._library in libraries and not os.path.isfile(function._library or ""):
                raise SolveError(
                    f"The library {function._library} of the external function {function.name} "
                    "is missing. Correct its path, or run 'idaes get-extensions' for those of IDAES."
                )

    def _assemble(
        self, given: list[Any], groups: dict[str, list[Quantity]], places: dict[str, list[Any]]
    ) -> None:
        problem = self.problem
        placed = [p for group in places.values() for p in group] + [p for p, _ in self._limits]
        text, info = self._write(given + [p for p in placed if not isinstance(p, int)])
        self.variables = info.variables
        n, column = len(info.variables), {id(v): k for k, v in enumerate(info.variables)}

        def rows(found: Sequence[Any]) -> np.ndarray:
            numbers = [n + p if isinstance(p, int) else column[id(p)] for p in found]
            return np.array(numbers, dtype=np.intp)

        names = [variable.name for variable in self.variables]
        for quantity, k in zip((*problem.inputs, *problem.disturbances), rows(given), strict=True):
            names[k] = quantity.name
        count = len(problem.inputs)
        self.nlp = Nlp(
            text=text,
            libraries=tuple(dict.fromkeys(map(os.path.abspath, info.external_function_libraries))),
            order=np.argsort([row.index() for row in info.constraints]),
            x0=np.array([_start(variable) for variable in self.variables]),
            names=(*names, *self._names, "all given quantities"),
            equalities=rows(self._equalities),
            inputs=rows(given[:count]),
            disturbances=rows(given[count:]),
            idle=rows([]),
            limits=tuple(dataclasses.replace(b, row=int(rows([p])[0])) for p, b in self._limits),
            outputs={group: rows(found) for group, found in places.items()},
            sign=-1.0 if problem.maximize else 1.0,
        )
        self._prune(groups)

    def _prune(self, groups: dict[str, list[Quantity]]) -> None:
        """Set aside what the model does not compute, and add the bounds of what it does."""
        nlp = self.nlp
        rows, columns = nlp._jacobian_pattern
        given = np.r_[nlp.inputs, nlp.disturbances]
        constraining = np.isin(rows, np.r_[nlp.equalities, [limit.row for limit in nlp.limits]])
        used = np.r_[columns[constraining], given, np.flatnonzero(nlp.gradient(nlp.x0 + 0.1))]
        idle = np.setdiff1d(np.arange(nlp.n), used)
        adrift = np.isin(np.arange(len(nlp.names)), rows[np.isin(columns, idle)])
        outputs = {}
        for group, quantities in groups.items():
            lost = adrift[nlp.outputs[group]]
            pairs = list(zip(quantities, lost, strict=True))
            if names := [q.name for q, gone in pairs if gone and not q.discovered]:
                raise ModelError(
                    f"No active constraint determines {listing(names)}. Give a quantity that the "
                    "model computes, or fix the free variables in it."
                )
            outputs[group], groups[group] = nlp.outputs[group][~lost], [q for q, g in pairs if not g]
        self.problem = dataclasses.replace(self.problem, measurements=groups["measurements"])

        # An equation between fixed variables says nothing, provided that it is true.
        trivial = nlp.equalities[~np.isin(nlp.equalities, rows)]
        if len(false := trivial[~(np.abs(nlp.values(nlp.x0)[trivial]) <= 1e-6)]):
            raise ModelError(
                f"The model is over-specified: every variable in {listing(nlp.names[k] for k in false)}"
                " is fixed, at values that do not satisfy it. Free one, or list it as an input."
            )
        limits, origins = list(nlp.limits), Origins(self.variables)
        for k in np.setdiff1d(np.arange(nlp.n), np.r_[idle, nlp.disturbances]).tolist():
            variable = self.variables[k]
            for end, bound in enumerate(variable.bounds):
                if bound is not None:
                    about = self._described(variable, nlp.names[k])
                    held = self._input_names.get(id(variable))
                    source = origins.source(variable, end, bound)
                    source = "input" if held and source != "validity" else source
                    where = (k, _SIDES[end], float(bound), float(bound), source)
                    limits.append(
                        Bound(about.name, *where, about.unit, about.kind, about.owner, held)
                    )
        self.nlp = dataclasses.replace(
            nlp,
            idle=idle,
            outputs=outputs,
            limits=tuple(limits),
            equalities=np.setdiff1d(nlp.equalities, trivial),
        )
        vars(self.nlp)["_tape"] = nlp._tape


def _start(variable: Any) -> float:
    """A variable's value, or for one that has none, a point inside its bounds."""
    if variable.value is not None and math.isfinite(variable.value):
        return float(variable.value)
    lower, upper = variable.bounds
    return float(np.clip(1.0, -np.inf if lower is None else lower, np.inf if upper is None else upper))
