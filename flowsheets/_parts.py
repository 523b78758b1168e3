"""What the bundled flowsheets have in common."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from idaes.core import PhysicalParameterBlock, UnitModelBlockData
from idaes.core.solvers import get_solver
from pyomo.common.config import ConfigValue

import idaes_soc as soc


class PackageData(PhysicalParameterBlock):
    """A property package that counts time in minutes."""

    @classmethod
    def define_metadata(cls, obj: Any) -> None:
        obj.add_default_units(
            {
                "time": pyo.units.min,
                "length": pyo.units.m,
                "mass": pyo.units.kg,
                "amount": pyo.units.kmol,
                "temperature": pyo.units.K,
            }
        )


class StreamUnitData(UnitModelBlockData):
    """A unit with one state block behind each of its ports."""

    CONFIG = UnitModelBlockData.CONFIG()
    CONFIG.declare("property_package", ConfigValue(description="Properties of the main stream"))

    def add_stream(self, name: str, package: Any = None) -> Any:
        """Add the port `name`, and return its state block, which is called ``<name>_state``."""
        package = self.config.property_package if package is None else package
        state = package.build_state_block(self.flowsheet().time, defined_state=True)
        self.add_component(f"{name}_state", state)
        self.add_port(name, state)
        return state


def solve(model: pyo.ConcreteModel, **options: Any) -> None:
    """Solve a flowsheet with no degrees of freedom, from the values it holds."""
    soc.ensure_solver()
    solver = get_solver(options={"tol": 1e-10} | options)
    result = solver.solve(model, load_solutions=False)
    if not pyo.check_optimal_termination(result):
        raise soc.SolveError(
            f"{model.name} could not be initialised ({result.solver.termination_condition}). "
            "Choose options nearer to the defaults."
        )
    model.solutions.load_from(result)
