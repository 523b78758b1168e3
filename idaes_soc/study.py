"""A study: a flowsheet, and what is asked of it."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData

from idaes_soc._names import as_names, check_choice
from idaes_soc.errors import InputError, SocWarning
from idaes_soc.local.model import LocalModel
from idaes_soc.plant.linearize import linearize
from idaes_soc.plant.noise import Candidates, candidate_table
from idaes_soc.plant.problem import resolved
from idaes_soc.plant.quantities import checked_amount
from idaes_soc.plant.reoptimize import SensitivityCheck, check, reoptimized

if TYPE_CHECKING:
    from idaes_soc.settings import Settings


class Study:
    """A flowsheet with its cost, inputs, disturbances and candidate measurements.

    A *quantity* is a Pyomo variable, mutable Param, Expression, port member or expression, or its
    name. In a list it keeps its Pyomo name, or the text as typed; in a dict it takes its key. An
    indexed component or a name with ``[*]`` expands, and a key such as ``"T{}"`` takes the index.
    An *amount* is a number or a percentage of the nominal value, such as ``"10%"``.

    No method changes the model.

    Parameters
    ----------
    model : the Pyomo model, initialised
    cost : an Expression or an Objective; by default the active Objective
    inputs : every steady-state degree of freedom, fixed or free, as ``[quantity]`` or
        ``{label: quantity}``. Those listed first are the ones left unconstrained.
    disturbances : ``[(quantity, magnitude)]`` or ``{label: (quantity, magnitude)}``
    measurements : likewise with their noise, or without for the default of their kind; by default
        they are discovered
    maximize : whether `cost` is a profit; by default the sense of the Objective
    limits : ``(quantity, lower, upper)`` entries beyond the model's own bounds and inequalities;
        None leaves a side open, and an end with units is converted to those of the quantity
    errors : measurement error by name or pattern of a limit, for the cost of backing off; by
        default the noise of that measurement, or of its kind
    primary : ``(quantity, acceptable deviation)`` entries, for indirect control
    states : ``(quantity, weight)`` entries or ``"discover"``, for the regulatory layer
    holdable : ``(quantity, noise)`` entries: physical inputs that the regulatory layer may hold
    dynamics : a function of no arguments that returns the dynamic twin of the model
    sections : section name to patterns of units, measurements and inputs
    compositions : discover compositions too
    discover : discover measurements besides those listed
    noise : amounts by kind or by pattern, for measurements listed without one or discovered
    exclude : kinds or patterns of measurements to leave out
    solver : the name of a Pyomo solver, or a solver object; by default Ipopt if it is installed,
        else ``"pounce"``
    solver_options : options for that solver
    description : a title
    settings : for running the whole study: a dict of the tables ``selection``, ``regulatory``
        and ``validation``, as in a study file
    """

    def __init__(
        self,
        model: Any,
        cost: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        measurements: Any = None,
        *,
        maximize: bool | None = None,
        limits: Any = None,
        errors: Mapping[str, float | str] | None = None,
        primary: Any = None,
        states: Any = None,
        holdable: Any = None,
        dynamics: Callable[[], Any] | None = None,
        sections: Mapping[str, Iterable[str]] | None = None,
        compositions: bool = False,
        discover: bool | None = None,
        noise: Mapping[str, float | str] | None = None,
        exclude: Iterable[str] | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        description: str = "",
        settings: Mapping[str, Any] | Settings | None = None,
    ) -> None:
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError(
                f"model must be a concrete Pyomo model, not {type(model).__name__}. "
                "Pass the ConcreteModel that holds the flowsheet."
            )
        if maximize not in (None, True, False):
            raise InputError(f"maximize must be True, False or None, not {maximize!r}.")
        if not (solver is None or isinstance(solver, str) or hasattr(solver, "solve")):
            raise InputError(f"solver must be a name or a Pyomo solver, not {solver!r}.")
        self.model = model
        self.cost = cost
        self.inputs = _kept(inputs)
        self.disturbances = _kept(disturbances)
        self.measurements = _kept(measurements)
        self.maximize = maximize
        self.limits = _kept(limits)
        self.errors = _amounts(errors, "errors")
        self.primary = _kept(primary)
        self.states = _kept(states)
        self.holdable = _kept(holdable)
        self.dynamics = dynamics
        self.sections = {
            name: as_names(patterns, f"Section {name}")
            for name, patterns in _table(sections, "sections").items()
        }
        self.compositions = compositions
        self.discover = measurements is None if discover is None else discover
        self.noise = _amounts(noise, "noise")
        self.exclude = as_names(exclude, "exclude")
        self.solver = solver
        self.solver_options = _table(solver_options, "solver_options")
        self.description = description
        self.settings = settings
        with resolved(self, candidates=False, read_only=True):
            pass

    def __repr__(self) -> str:
        return f"<Study {self.description or self.model.name!r}>"

    def candidates(self) -> Candidates:
        """The candidate measurements as a table per unit, without solving anything."""
        with resolved(self) as problem:
            return candidate_table(problem.measurements, self.noise)

    def linearize(self, *, sensitivity: str = "exact", step: float = 0.01) -> LocalModel:
        """Optimise, find the active constraints, and linearise with them held.

        What the result's `warnings` hold is also issued as `SocWarning`.

        Parameters
        ----------
        sensitivity : ``"exact"`` takes F from exact derivatives, ``"reoptimize"`` from two more
            optimisations per disturbance
        step : the step of those, as a share of each disturbance's magnitude
        """
        check_choice(sensitivity, ("exact", "reoptimize"), "sensitivity")
        _check_step(step)
        found = linearize(self)
        local = found.local
        if sensitivity == "reoptimize":
            F, texts = reoptimized(found, step, self._pounce_options())
            local = local.replace(F=F, warnings=[*local.warnings, *texts])
        for text in local.warnings:
            warnings.warn(text, SocWarning, stacklevel=2)
        return local

    def check_sensitivity(self, *, step: float = 0.01) -> SensitivityCheck:
        """Compare the exact F with F by central re-optimisation.

        Parameters
        ----------
        step : the step to each side, as a share of each disturbance's magnitude
        """
        _check_step(step)
        return check(linearize(self), step, self._pounce_options())

    def _pounce_options(self) -> dict[str, Any]:
        """`solver_options`, unless they are meant for a solver with other options."""
        name = str(getattr(self.solver, "name", self.solver or "pounce")).lower()
        return self.solver_options if "ipopt" in name or name == "pounce" else {}


def _kept(listed: Any) -> Any:
    """An argument that can be read again: a generator becomes a list."""
    once = isinstance(listed, Iterator) and not hasattr(listed, "duplicate")
    return list(listed) if once else listed


def _table(table: Any, argument: str) -> dict[str, Any]:
    if table is None:
        return {}
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise InputError(f"{argument} must be a dict with names as keys, not {table!r}.")
    return dict(table)


def _amounts(table: Any, argument: str) -> dict[str, Any]:
    given = _table(table, argument).items()
    return {k: checked_amount(v, f"{argument}[{k!r}]") for k, v in given if v is not None}


def _check_step(step: Any) -> None:
    if not (isinstance(step, numbers.Real) and 0 < float(step) < math.inf):
        raise InputError(f"step must be a positive number, such as 0.01, not {step!r}.")
