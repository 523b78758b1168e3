"""The units from which a column with constant molar flows is connected."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from idaes.core import declare_process_block_class
from pyomo.common.config import ConfigValue, In
from pyomo.dae import DerivativeVar
from pyomo.environ import Param, Var, units

from idaes_soc.flowsheets._parts import StreamUnitData
from idaes_soc.flowsheets.column_properties import FLOW

if TYPE_CHECKING:  # IDAES creates these classes beside their data classes.
    ColumnFeed: Any
    Splitter: Any
    Stage: Any

_PORTS = {
    "tray": (["liquid_inlet"], ["vapor_inlet"], "vapor"),
    "reboiler": (["liquid_inlet"], [], "vapor"),
    "condenser": ([], ["vapor_inlet"], "distillate"),
}


@declare_process_block_class("Stage")
class StageData(StreamUnitData):
    """A perfectly mixed stage: a tray, a partial reboiler or a total condenser.

    A tray passes its vapour on and has no degree of freedom. The reboiler has one, the boilup
    ``vapor``, and the condenser has one, the reflux ``liquid``. In a dynamic flowsheet each stage
    holds liquid, a tray's outflow follows its holdup, and the product flows are free as well.
    """

    CONFIG = StreamUnitData.CONFIG()
    CONFIG.declare("role", ConfigValue(default="tray", domain=In(list(_PORTS))))
    CONFIG.declare("liquid_feeds", ConfigValue(default=(), description="Further liquid inlets"))
    CONFIG.declare("vapor_feeds", ConfigValue(default=(), description="Further vapour inlets"))

    def build(self) -> None:
        super().build()
        role, package, time = self.config.role, self.config.property_package, self.flowsheet().time
        components = package.component_list
        liquid_inlets, vapor_inlets, second_outlet = _PORTS[role]
        liquids = [self.add_stream(name) for name in (*liquid_inlets, *self.config.liquid_feeds)]
        vapors = [self.add_stream(name) for name in (*vapor_inlets, *self.config.vapor_feeds)]
        liquid, second = self.add_stream("liquid"), self.add_stream(second_outlet)
        self.temperature = Var(time, units=units.K)
        if self.config.dynamic:
            self._add_holdup(liquid)

        def surplus(amount: Any) -> Any:
            return sum(map(amount, liquids + vapors)) - amount(liquid) - amount(second)

        @self.Constraint(time, components)
        def component_balance(b: Any, t: float, j: str) -> Any:
            gained = surplus(lambda s: s[t].flow_mol * s[t].mole_frac_comp[j])
            return gained == (b.accumulation[t, j] if b.config.dynamic else 0 * FLOW)

        @self.Constraint(time, components)
        def equilibrium(b: Any, t: float, j: str) -> Any:
            x = liquid[t].mole_frac_comp
            leaving = (
                x[j] if role == "condenser" else package.vapor_fraction(j, x, b.temperature[t])
            )
            return second[t].mole_frac_comp[j] == leaving

        @self.Constraint(time)
        def bubble_point(b: Any, t: float) -> Any:
            return package.bubble_point(liquid[t].mole_frac_comp, b.temperature[t])

        if role == "tray":

            @self.Constraint(time)
            def constant_vapor_flow(b: Any, t: float) -> Any:
                return second[t].flow_mol == sum(s[t].flow_mol for s in vapors)

        if not self.config.dynamic:

            @self.Constraint(time)
            def total_balance(b: Any, t: float) -> Any:
                return surplus(lambda s: s[t].flow_mol) == 0 * FLOW

    def _add_holdup(self, liquid: Any) -> None:
        time, components = self.flowsheet().time, self.config.property_package.component_list
        self.nominal_holdup = Param(initialize=0.5, mutable=True, units=units.kmol)
        self.nominal_flow = Param(initialize=1.0, mutable=True, units=FLOW)
        self.holdup = Var(time, initialize=0.5, units=units.kmol)
        self.component_holdup = Var(time, components, units=units.kmol)
        self.accumulation = DerivativeVar(self.component_holdup, wrt=time, initialize=0, units=FLOW)

        @self.Constraint(time)
        def total_holdup(b: Any, t: float) -> Any:
            return b.holdup[t] == sum(b.component_holdup[t, j] for j in components)

        @self.Constraint(time, components)
        def mixing(b: Any, t: float, j: str) -> Any:
            return b.component_holdup[t, j] == b.holdup[t] * liquid[t].mole_frac_comp[j]

        if self.config.role == "tray":
            self.hydraulic_lag = Param(initialize=0.063, mutable=True, units=units.min)

            @self.Constraint(time)
            def weir(b: Any, t: float) -> Any:
                excess = b.holdup[t] - b.nominal_holdup
                return liquid[t].flow_mol == b.nominal_flow + excess / b.hydraulic_lag


@declare_process_block_class("ColumnFeed")
class ColumnFeedData(StreamUnitData):
    """A feed whose liquid and vapour leave by a port each, both at the feed's composition.

    Fix the flow, the liquid fraction and all mole fractions but one.
    """

    def build(self) -> None:
        super().build()
        time, components = self.flowsheet().time, self.config.property_package.component_list
        phases = {name: self.add_stream(name) for name in ("liquid", "vapor")}
        self.flow_mol = Var(time, initialize=1.0, units=FLOW)
        self.liquid_fraction = Var(time, initialize=1.0, units=units.dimensionless)
        self.mole_frac_comp = Var(
            time, components, initialize=1 / len(components), units=units.dimensionless
        )

        @self.Constraint(time)
        def summation(b: Any, t: float) -> Any:
            return sum(b.mole_frac_comp[t, j] for j in components) == 1

        @self.Constraint(time, list(phases))
        def phase_flow(b: Any, t: float, phase: str) -> Any:
            share = b.liquid_fraction[t] if phase == "liquid" else 1 - b.liquid_fraction[t]
            return phases[phase][t].flow_mol == share * b.flow_mol[t]

        @self.Constraint(time, list(phases), components)
        def phase_composition(b: Any, t: float, phase: str, j: str) -> Any:
            return phases[phase][t].mole_frac_comp[j] == b.mole_frac_comp[t, j]


@declare_process_block_class("Splitter")
class SplitterData(StreamUnitData):
    """Takes a `draw` from a stream and passes the `rest` on. Fix its flow or its fraction."""

    def build(self) -> None:
        super().build()
        time, components = self.flowsheet().time, self.config.property_package.component_list
        inlet = self.add_stream("inlet")
        outlets = {name: self.add_stream(name) for name in ("draw", "rest")}
        self.split_fraction = Var(time, initialize=0.5, bounds=(0, 1), units=units.dimensionless)

        @self.Constraint(time, list(outlets))
        def flow_split(b: Any, t: float, outlet: str) -> Any:
            share = b.split_fraction[t] if outlet == "draw" else 1 - b.split_fraction[t]
            return outlets[outlet][t].flow_mol == share * inlet[t].flow_mol

        @self.Constraint(time, list(outlets), components)
        def same_composition(b: Any, t: float, outlet: str, j: str) -> Any:
            return outlets[outlet][t].mole_frac_comp[j] == inlet[t].mole_frac_comp[j]


def set_stream(state: Any, flow: float, composition: Any) -> None:
    """Give a state block starting values at all times."""
    for point in state.values():
        point.flow_mol.set_value(float(flow), skip_validation=True)
        for variable, fraction in zip(point.mole_frac_comp.values(), composition, strict=True):
            variable.set_value(float(fraction))
