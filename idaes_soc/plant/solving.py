"""Optimise a study with the solver that it asks for."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core.solvers import get_solver
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.suffix import SuffixFinder

from idaes_soc._names import suggestion
from idaes_soc.errors import SolveError
from idaes_soc.plant.diagnosis import check_degrees_of_freedom
from idaes_soc.plant.export import Export
from idaes_soc.plant.interior import Solution
from idaes_soc.plant.optimum import Optimum, optimize, pounce_attempts
from idaes_soc.plant.options import WARM
from idaes_soc.plant.solver import ensure_solver, real_ipopt


def _pyomo_solver(solver: Any) -> Any:
    """The solver object for a name."""
    if not isinstance(solver, str):
        return solver
    if solver.startswith("ipopt"):
        ensure_solver()
    with LoggingIntercept(module="pyomo"):
        known = solver in pyo.SolverFactory
        found = get_solver(solver) if known else pyo.SolverFactory(solver)
        if found.available(exception_flag=False):
            return found
    hint = "" if known else suggestion(solver, ["pounce", *pyo.SolverFactory]) + " "
    raise SolveError(
        f"The solver {solver!r} is not available. {hint}Install it, or leave the solver out to "
        "use pounce."
    )


def _pyomo_model(export: Export) -> Any:
    """The optimisation as a model of its own, over the user's variables and scaling factors."""
    nlp, model = export.nlp, pyo.ConcreteModel()
    lower, upper = ([e if np.isfinite(e) else None for e in end.tolist()] for end in nlp.ranges(nlp.x0))
    model.columns = pyo.Reference(export.variables, ctype=pyo.Var)
    model.rows = pyo.ConstraintList()
    model.cost = pyo.Objective(expr=nlp.sign * export.cost)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factors = SuffixFinder("scaling_factor")
    for k, variable in enumerate(export.variables):
        variable.bounds = lower[k], upper[k]
        variable.fixed = lower[k] is not None and lower[k] == upper[k]
        if not variable.fixed and (factor := factors.find(variable)):
            model.scaling_factor[variable] = factor
    for k, body in enumerate(export.bodies):
        ends = lower[nlp.n + k], upper[nlp.n + k]
        if ends != (None, None):
            row = model.rows.add((ends[0], body, ends[1]))
            if k in export.constraints and (factor := factors.find(export.constraints[k])):
                model.scaling_factor[row] = factor
    return model


def _pyomo_attempts(export: Export, solver: Any, options: Mapping[str, Any]) -> Iterator[Solution]:
    model, x0 = _pyomo_model(export), export.nlp.x0
    name = str(getattr(solver, "name", solver))
    for extra in (WARM, {}) if "ipopt" in name.lower() else ({},):
        for variable, value in zip(export.variables, x0.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        try:
            with LoggingIntercept(module="pyomo"):
                results = solver.solve(model, options=extra | dict(options))
            converged = pyo.check_optimal_termination(results)
            message = f"{name}: {results.solver.termination_condition}"
        except Exception as error:  # Each solver interface fails in its own way.
            converged, message = False, f"{name}: {error}"
        yield Solution(np.array([v.value for v in export.variables], float), converged, message)


def find_optimum(export: Export, solver: Any, options: Mapping[str, Any]) -> Optimum:
    """The optimum by `solver`; by default by an installed Ipopt, and failing that by pounce."""
    nlp = export.nlp
    check_degrees_of_freedom(nlp)

    def ipopt_then_pounce() -> Iterator[Solution]:
        yield from _pyomo_attempts(export, get_solver("ipopt"), options)
        yield from pounce_attempts(nlp, nlp.x0, options)

    attempts: Any = None
    if solver is None:
        attempts = ipopt_then_pounce if real_ipopt() else None
    elif solver != "pounce":
        attempts = functools.partial(_pyomo_attempts, export, _pyomo_solver(solver), options)
    return optimize(nlp, options=options, solver=attempts)
