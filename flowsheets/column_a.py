"""Skogestad's column A: a binary column with constant relative volatility.

Stages count from the bottom. The first is the reboiler and the last the total condenser.
"""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from pyomo.network import Arc
from scipy.optimize import brentq

import idaes_soc as soc
from idaes_soc.flowsheets.column_properties import BinaryParameters
from idaes_soc.flowsheets.column_units import ColumnFeed, Stage, set_stream

IMPURITY = 0.01
PRODUCT = 0.5
"""Each product's flow, for a saturated liquid feed of 1 kmol/min, half of it light."""
MAX_REFLUX = 10.0


def build(
    stages: int = 41,
    feed_stage: int | None = None,
    volatility: float = 1.5,
    boiling_range: float = 10.0,
) -> pyo.ConcreteModel:
    """The column at steady state, with reflux and boilup fixed where both products are 99% pure.

    A column too short for that gets a reflux of 10 kmol/min.

    Parameters
    ----------
    stages : number of stages, with reboiler and condenser
    feed_stage : the tray that takes the feed; by default the middle one
    volatility : relative volatility
    boiling_range : difference between the two boiling points, in K
    """
    m = _flowsheet(stages, feed_stage, volatility, boiling_range, dynamic=False)
    _initialise(m.fs)
    return m


def build_dynamic(
    stages: int = 41,
    feed_stage: int | None = None,
    volatility: float = 1.5,
    boiling_range: float = 10.0,
    *,
    level_gain: float | None = 10.0,
    horizon: float = 1.0,
    steps: int = 1,
) -> pyo.ConcreteModel:
    """The same column with liquid holdups, at rest, with its initial holdups fixed.

    Parameters
    ----------
    stages, feed_stage, volatility, boiling_range : as for `build`
    level_gain : gain of the two level controllers, per minute; None fixes the product flows
    horizon : length of the time domain, in minutes
    steps : number of backward Euler steps
    """
    time = {"time_set": [0, horizon], "time_units": pyo.units.min}
    m = _flowsheet(stages, feed_stage, volatility, boiling_range, dynamic=True, **time)
    fs = m.fs
    products = {1: fs.bottoms, stages: fs.distillate}
    if level_gain is not None:

        @fs.Constraint(fs.time, list(products))
        def level_control(fs: Any, t: float, i: int) -> Any:
            excess = fs.stage[i].holdup[t] - fs.stage[i].nominal_holdup
            return (
                products[i][t] == (PRODUCT * pyo.units.kmol + level_gain * excess) / pyo.units.min
            )

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps, wrt=fs.time)
    _initialise(fs)
    for stage in fs.stage.values():
        stage.nominal_flow = stage.liquid.flow_mol[0].value
        for (t, j), amount in stage.component_holdup.items():
            amount.value = stage.holdup[t].value * stage.liquid.mole_frac_comp[t, j].value
        stage.component_holdup[0, :].fix()
    if level_gain is None:
        for flow in products.values():
            flow.fix()
    return m


def _flowsheet(
    stages: int, feed_stage: int | None, volatility: float, boiling_range: float, **time: Any
) -> pyo.ConcreteModel:
    if not isinstance(stages, Integral) or stages < 3:
        raise soc.InputError(f"stages = {stages!r} is too few. Give a whole number of 3 or more.")
    feed = (stages + 1) // 2 if feed_stage is None else feed_stage
    if not isinstance(feed, Integral) or not 1 < feed < stages:
        raise soc.InputError(f"feed_stage = {feed!r} is no tray. Give one of 2 to {stages - 1}.")
    if not isinstance(volatility, Real) or not 1 < volatility < math.inf:
        raise soc.InputError(f"volatility = {volatility!r} separates nothing. Give more than 1.")

    m = pyo.ConcreteModel("Column A")
    fs = m.fs = FlowsheetBlock(**time)
    fs.mixture = BinaryParameters(volatility=volatility, boiling_range=boiling_range)
    common = {"property_package": fs.mixture}
    fs.feed_stage = pyo.Param(initialize=feed)
    fs.feed = ColumnFeed(**common)
    fs.stage = Stage(
        range(1, stages + 1),
        **common,
        initialize={
            1: common | {"role": "reboiler"},
            feed: common | {"liquid_feeds": ["liquid_feed"], "vapor_feeds": ["vapor_feed"]},
            stages: common | {"role": "condenser"},
        },
    )
    stage = fs.stage
    fs.liquid_feed = Arc(source=fs.feed.liquid, destination=stage[feed].liquid_feed)
    fs.vapor_feed = Arc(source=fs.feed.vapor, destination=stage[feed].vapor_feed)
    fs.liquid = Arc(
        range(2, stages + 1),
        rule=lambda _, i: {"source": stage[i].liquid, "destination": stage[i - 1].liquid_inlet},
    )
    fs.vapor = Arc(
        range(1, stages),
        rule=lambda _, i: {"source": stage[i].vapor, "destination": stage[i + 1].vapor_inlet},
    )
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    # Names for the two ends that do not depend on the number of stages.
    top, bottom = stage[stages], stage[1]
    fs.reflux = pyo.Reference(top.liquid_state[:].flow_mol)
    fs.distillate = pyo.Reference(top.distillate_state[:].flow_mol)
    fs.boilup = pyo.Reference(bottom.vapor_state[:].flow_mol)
    fs.bottoms = pyo.Reference(bottom.liquid_state[:].flow_mol)
    fs.x_distillate = pyo.Reference(top.liquid_state[:].mole_frac_comp["light"])
    fs.x_bottoms = pyo.Reference(bottom.liquid_state[:].mole_frac_comp["light"])
    fs.cost = pyo.Expression(
        expr=((1 - fs.x_distillate[0]) / IMPURITY - 1) ** 2 + (fs.x_bottoms[0] / IMPURITY - 1) ** 2,
        doc="Squared relative deviation of the two impurities from their specification",
    )
    return m


def _profile(
    stages: int, feed: int, volatility: float, reflux: float, impurity: float
) -> tuple[list[float], float]:
    """Light fractions by stepping from both ends, and their mismatch on the feed stage.

    Stepping towards the feed is stable, since it runs into the pinch.
    """
    boilup = reflux + PRODUCT
    rising, heavy = [impurity], [impurity]
    for _ in range(feed - 1):
        y = volatility * rising[-1] / (1 + (volatility - 1) * rising[-1])
        rising.append((boilup * y + PRODUCT * impurity) / (boilup + PRODUCT))
    for _ in range(stages - feed):
        y = (reflux * heavy[-1] + PRODUCT * impurity) / boilup
        heavy.append(volatility * y / (1 + (volatility - 1) * y))
    falling = [1 - fraction for fraction in heavy]
    return rising + falling[-2::-1], rising[-1] - falling[-1]


def _initialise(fs: Any) -> None:
    """Fix the feed and the inputs, and set every variable to its steady-state value."""
    stages, feed, volatility = len(fs.stage), fs.feed_stage.value, fs.mixture.volatility.value

    def mismatch(reflux: float, impurity: float) -> float:
        return _profile(stages, feed, volatility, reflux, impurity)[1]

    least, impurity = 0.01, IMPURITY
    if mismatch(least, impurity) < 0 < mismatch(MAX_REFLUX, impurity):
        reflux = brentq(mismatch, least, MAX_REFLUX, args=(impurity,), xtol=1e-15)
    else:
        reflux = MAX_REFLUX if mismatch(least, impurity) < 0 else least
        if mismatch(reflux, math.exp(-700)) > 0:
            raise soc.InputError(
                "The products would be purer than floating point can tell. Give fewer stages or a "
                "lower volatility."
            )
        exponent = brentq(lambda e: mismatch(reflux, math.exp(e)), -700, math.log(0.5), xtol=1e-14)
        impurity = math.exp(exponent)
    profile = _profile(stages, feed, volatility, reflux, impurity)[0]

    fs.feed.flow_mol.fix(2 * PRODUCT)
    fs.feed.liquid_fraction.fix(1)
    fs.feed.mole_frac_comp[:, "light"].fix(0.5)
    set_stream(fs.feed.liquid_state, 2 * PRODUCT, (0.5, 0.5))
    set_stream(fs.feed.vapor_state, 0, (0.5, 0.5))
    for (i, stage), x in zip(fs.stage.items(), profile, strict=True):
        y = pyo.value(fs.mixture.vapor_fraction("light", {"light": x}, None))
        liquid = PRODUCT if i == 1 else reflux + 2 * PRODUCT * (i <= feed)
        set_stream(stage.liquid_state, liquid, (x, 1 - x))
        if i == stages:
            set_stream(stage.distillate_state, PRODUCT, (x, 1 - x))
        else:
            set_stream(stage.vapor_state, reflux + PRODUCT, (y, 1 - y))
        stage.temperature[:].set_value(pyo.value(fs.mixture.boiling_range) * (1 - x))
    for arc in (fs.liquid_feed, fs.vapor_feed, *fs.liquid.values(), *fs.vapor.values()):
        propagate_state(arc)
    for flow in (fs.reflux, fs.boilup, fs.distillate, fs.bottoms):
        flow.setlb(0)
    fs.reflux.fix()
    fs.boilup.fix()
