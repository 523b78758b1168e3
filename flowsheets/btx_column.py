"""A benzene-toluene column made of stock IDAES parts."""

from __future__ import annotations

import pyomo.environ as pyo
from idaes import logger
from idaes.core import FlowsheetBlock
from idaes.core.base.costing_base import register_idaes_currency_units
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec

import idaes_soc as soc
from idaes_soc.flowsheets._parts import solve

_WARM = {"tol": 1e-8, "mu_init": 1e-6, "bound_push": 1e-10, "bound_frac": 1e-10}


def build() -> pyo.ConcreteModel:
    """The column, solved at a workable point that is not the optimum."""
    soc.ensure_solver()
    m = pyo.ConcreteModel("Benzene-toluene column")
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    column = fs.column = TrayColumn(
        number_of_trays=10,
        feed_tray_location=5,
        condenser_type=CondenserType.totalCondenser,
        condenser_temperature_spec=TemperatureSpec.atBubblePoint,
        property_package=fs.properties,
        has_heat_transfer=False,
        has_pressure_change=False,
    )
    column.feed.flow_mol.fix(40)
    column.feed.temperature.fix(368)
    column.feed.pressure.fix(101325)
    column.feed.mole_frac_comp[0, "benzene"].fix(0.5)
    column.feed.mole_frac_comp[0, "toluene"].fix(0.5)
    column.condenser.condenser_pressure.fix(101325)
    column.condenser.reflux_ratio.fix(1.4)
    column.reboiler.boilup_ratio.fix(1.3)
    column.initialize(outlvl=logger.ERROR)
    # The stock initialisation converges only at low reflux, far from a pure distillate.
    for reflux, boilup in ((3.0, 2.7), (7.0, 6.0)):
        column.condenser.reflux_ratio.fix(reflux)
        column.reboiler.boilup_ratio.fix(boilup)
        solve(m, **_WARM)

    # One mole fraction then describes the feed, and can be a disturbance.
    column.feed.mole_frac_comp[0, "toluene"].unfix()
    fs.feed_summation = pyo.Constraint(expr=sum(column.feed.mole_frac_comp[0, :]) == 1)

    register_idaes_currency_units()
    units, dollars = pyo.units, pyo.units.USD_CE500
    top, bottom = column.condenser.distillate, column.reboiler.bottoms
    sales = (
        0.085 * top.flow_mol[0] * top.mole_frac_comp[0, "benzene"]
        + 0.080 * bottom.flow_mol[0] * bottom.mole_frac_comp[0, "toluene"]
        - 0.070 * column.feed.flow_mol[0]
    ) * (dollars / units.mol)
    utilities = (15e-9 * column.reboiler.heat_duty[0] - 1e-9 * column.condenser.heat_duty[0]) * (
        dollars / units.J
    )
    fs.cost = pyo.Expression(
        expr=units.convert(utilities - sales, dollars / units.hour),
        doc="Steam, cooling water and feed, less the value of each product's main component",
    )
    return m
