"""A Kaibel column: four alcohols separated in one shell with a dividing wall.

Stages count downwards within each run::

                 condenser -> D
                   21-30
             RL /         \\
             1-10          31-40 -> S1
        F -> 11-20         61-70 -> S2
             RV \\          41-50
                   51-60
                    71 -> B
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from pyomo.network import Arc

from idaes_soc.flowsheets._parts import solve
from idaes_soc.flowsheets.column_properties import RaoultParameters
from idaes_soc.flowsheets.column_units import ColumnFeed, Splitter, Stage, set_stream

ANTOINE = {
    "methanol": (5.20409, 1581.341, -33.50),
    "ethanol": (5.24677, 1598.673, -46.424),
    "propanol": (5.31384, 1690.864, -51.804),
    "butanol": (4.54607, 1351.555, -93.34),
}
TOP = [*range(21, 31)]
PREFRACTIONATOR = [*range(1, 21)]
PRODUCT_SIDE = [*range(31, 41), *range(61, 71), *range(41, 51)]
BOTTOM = [*range(51, 61), 71]
STEP = 3.0
"""Pseudo-time step of the starting guess, for a holdup of one on each stage."""


def build() -> pyo.ConcreteModel:
    """The column, solved at a workable point that is not the optimum."""
    m = pyo.ConcreteModel("Kaibel column")
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.mixture = RaoultParameters(antoine=ANTOINE)
    common = {"property_package": fs.mixture}
    special: dict[int, dict[str, Any]] = {
        10: {"vapor_feeds": ["vapor_feed"]},
        11: {"liquid_feeds": ["liquid_feed"]},
        30: {"vapor_feeds": ["wall_vapor"]},
        51: {"liquid_feeds": ["wall_liquid"]},
        71: {"role": "reboiler"},
    }
    fs.feed = ColumnFeed(**common)
    fs.condenser = Stage(role="condenser", **common)
    fs.stage = Stage(range(1, 72), **common, initialize={i: common | special[i] for i in special})
    for name in ("liquid_split", "vapor_split", "upper_draw", "lower_draw"):
        fs.add_component(name, Splitter(**common))
    _connect(fs)

    products = [
        fs.condenser.distillate_state[0],
        fs.upper_draw.draw_state[0],
        fs.lower_draw.draw_state[0],
        fs.stage[71].liquid_state[0],
    ]
    fs.cost = pyo.Expression(
        expr=sum(
            product.flow_mol * (1 - product.mole_frac_comp[component])
            for product, component in zip(products, ANTOINE, strict=True)
        ),
        doc="Flow of impurities in the four products",
    )

    fs.feed.flow_mol.fix(1)
    fs.feed.liquid_fraction.fix(0.9)
    for component in list(ANTOINE)[:-1]:
        fs.feed.mole_frac_comp[:, component].fix(0.25)
    fs.stage[71].vapor.flow_mol.fix(3)
    fs.vapor_split.split_fraction.fix(0.4)
    fs.condenser.liquid.flow_mol.fix(2.85)
    fs.upper_draw.draw.flow_mol.fix(0.25)
    fs.lower_draw.draw.flow_mol.fix(0.25)
    fs.liquid_split.split_fraction.fix(0.3)
    for stream in (*products, fs.condenser.liquid_state[0]):
        stream.flow_mol.setlb(0)
    _guess(fs)
    solve(m)
    return m


def _connect(fs: Any) -> None:
    stage = fs.stage
    ends = {
        "liquid_feed": (fs.feed.liquid, stage[11].liquid_feed),
        "vapor_feed": (fs.feed.vapor, stage[10].vapor_feed),
        "overhead": (stage[21].vapor, fs.condenser.vapor_inlet),
        "reflux": (fs.condenser.liquid, stage[21].liquid_inlet),
        "liquid_30": (stage[30].liquid, fs.liquid_split.inlet),
        "liquid_to_1": (fs.liquid_split.draw, stage[1].liquid_inlet),
        "liquid_to_31": (fs.liquid_split.rest, stage[31].liquid_inlet),
        "vapor_1": (stage[1].vapor, stage[30].wall_vapor),
        "vapor_31": (stage[31].vapor, stage[30].vapor_inlet),
        "vapor_51": (stage[51].vapor, fs.vapor_split.inlet),
        "vapor_to_20": (fs.vapor_split.draw, stage[20].vapor_inlet),
        "vapor_to_50": (fs.vapor_split.rest, stage[50].vapor_inlet),
        "liquid_20": (stage[20].liquid, stage[51].wall_liquid),
        "liquid_50": (stage[50].liquid, stage[51].liquid_inlet),
    }
    draws = {40: fs.upper_draw, 70: fs.lower_draw}
    for run in (TOP, PREFRACTIONATOR, PRODUCT_SIDE, BOTTOM):
        for above, below in pairwise(run):
            ends[f"vapor_{below}"] = (stage[below].vapor, stage[above].vapor_inlet)
            if above in draws:
                ends[f"liquid_{above}"] = (stage[above].liquid, draws[above].inlet)
                ends[f"liquid_to_{below}"] = (draws[above].rest, stage[below].liquid_inlet)
            else:
                ends[f"liquid_{above}"] = (stage[above].liquid, stage[below].liquid_inlet)
    for name, (source, destination) in ends.items():
        fs.add_component(name, Arc(source=source, destination=destination))
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)


def _flows(fs: Any) -> tuple[dict[int, float], dict[int, float]]:
    """The liquid and the vapour that leave each stage, which the inputs alone determine."""
    reflux, boilup = fs.condenser.liquid.flow_mol[0].value, fs.stage[71].vapor.flow_mol[0].value
    upper, lower = (unit.draw.flow_mol[0].value for unit in (fs.upper_draw, fs.lower_draw))
    left_liquid = reflux * fs.liquid_split.split_fraction[0].value
    left_vapor = boilup * fs.vapor_split.split_fraction[0].value
    fed_liquid = fs.feed.flow_mol[0].value * fs.feed.liquid_fraction[0].value
    fed_vapor = fs.feed.flow_mol[0].value - fed_liquid
    right_liquid, right_vapor = reflux - left_liquid, boilup - left_vapor
    by_first_stage = {
        21: (reflux, boilup + fed_vapor),
        1: (left_liquid, left_vapor + fed_vapor),
        11: (left_liquid + fed_liquid, left_vapor),
        31: (right_liquid, right_vapor),
        61: (right_liquid - upper, right_vapor),
        41: (right_liquid - upper - lower, right_vapor),
        51: (reflux + fed_liquid - upper - lower, boilup),
        71: (reflux + fed_liquid - upper - lower - boilup, boilup),
    }
    flows = {i: by_first_stage[i - (i - 1) % 10] for i in fs.stage}
    return {i: pair[0] for i, pair in flows.items()}, {i: pair[1] for i, pair in flows.items()}


def _profiles(fs: Any, liquid: dict[int, float], vapor: dict[int, float]) -> tuple[Any, Any, Any]:
    """Rough x, y and T by stage number, from letting the column run in pseudo-time.

    With the K-values of the last step, each component's implicit Euler step is a linear system.
    Row 0 is the condenser.
    """
    down, up = np.zeros((72, 72)), np.zeros((72, 72))
    for run in (TOP, PREFRACTIONATOR, PRODUCT_SIDE, BOTTOM):
        for above, below in pairwise(run):
            down[below, above] = liquid[below if above in (40, 70) else above]
            up[above, below] = vapor[below]
    down[21, 0], down[1, 30], down[31, 30] = liquid[21], liquid[1], liquid[31]
    down[51, 20], down[51, 50] = liquid[20], liquid[50]
    up[0, 21], up[30, 1], up[30, 31] = vapor[21], vapor[1], vapor[31]
    up[20, 51], up[50, 51] = vapor[20], vapor[50]
    down -= np.diag([vapor[21], *liquid.values()])
    up -= np.diag([0, *vapor.values()])
    z = np.full(len(ANTOINE), 0.25)
    fed = np.outer(-(down + up).sum(axis=1), z)

    a, b, c = np.array(list(ANTOINE.values())).T
    x, T = np.tile(z, (72, 1)), np.full((72, 1), 355.0)
    for _ in range(150):
        for _ in range(2):
            K = 10 ** (a - b / (T + c)) / fs.mixture.pressure.value
            slope = (K * x * np.log(10) * b / (T + c) ** 2).sum(axis=1, keepdims=True)
            total = (K * x).sum(axis=1, keepdims=True)
            T -= total * np.log(total) / slope
        K /= total
        for j in range(len(z)):
            x[:, j] = np.linalg.solve(
                np.eye(72) - STEP * (down + up * K[:, j]), x[:, j] + STEP * fed[:, j]
            )
        x /= x.sum(axis=1, keepdims=True)
    return x, K * x, T.ravel()


def _guess(fs: Any) -> None:
    liquid, vapor = _flows(fs)
    x, y, T = _profiles(fs, liquid, vapor)
    for i, stage in fs.stage.items():
        set_stream(stage.liquid_state, liquid[i], x[i])
        set_stream(stage.vapor_state, vapor[i], y[i])
        stage.temperature[0].value = float(T[i])
    fs.condenser.temperature[0].value = float(T[0])
    set_stream(fs.condenser.liquid_state, liquid[21], x[0])
    set_stream(fs.condenser.distillate_state, vapor[21] - liquid[21], x[0])
    for unit, drawn, rest, composition in (
        (fs.liquid_split, liquid[1], liquid[31], x[30]),
        (fs.vapor_split, vapor[20], vapor[50], y[51]),
        (fs.upper_draw, fs.upper_draw.draw.flow_mol[0].value, liquid[61], x[40]),
        (fs.lower_draw, fs.lower_draw.draw.flow_mol[0].value, liquid[41], x[70]),
    ):
        set_stream(unit.draw_state, drawn, composition)
        set_stream(unit.rest_state, rest, composition)
        if not unit.split_fraction[0].fixed:
            unit.split_fraction[0].value = drawn / (drawn + rest)
    for arc in fs.component_data_objects(Arc):
        propagate_state(arc)
