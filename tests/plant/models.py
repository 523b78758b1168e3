"""Small models with known answers."""

import pyomo.environ as pyo

import idaes_soc as soc


def bowl(sense=pyo.minimize, scale=1.0):
    """J = (u1 - d)² + 2 (u2 - 2 d)² + u1 u2, least at u = (0, 2 d); y = u1 + u2² + d."""
    m = pyo.ConcreteModel()
    m.u1, m.u2, m.y = (pyo.Var(initialize=1.0) for _ in range(3))
    m.d = pyo.Var(initialize=1.0)
    m.d.fix()
    m.balance = pyo.Constraint(expr=m.y == m.u1 + m.u2**2 + m.d)
    m.J = pyo.Expression(expr=scale * ((m.u1 - m.d) ** 2 + 2 * (m.u2 - 2 * m.d) ** 2 + m.u1 * m.u2))
    m.objective = pyo.Objective(expr=int(sense) * m.J, sense=sense)
    return m


def study(m, **changes):
    arguments = {
        "inputs": [m.u1, m.u2],
        "disturbances": [(m.d, 0.1)],
        "measurements": [(m.y, 0.01), (m.u1, 0.01), (m.u2, 0.01)],
    }
    return soc.Study(m, **arguments | changes)


def with_cost(cost):
    m = bowl()
    m.objective.expr = cost(m)
    return m


def state(m):
    """Everything that a study might change."""
    return (
        [(c.name, c.active) for c in m.component_objects()],
        [(v.name, v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)],
        [
            (c.active, str(c.expr))
            for c in m.component_data_objects((pyo.Constraint, pyo.Objective))
        ],
        [str(e.expr) for e in m.component_data_objects(pyo.Expression)],
        [p.extract_values() for p in m.component_objects(pyo.Param)],
        [[(k.name, v) for k, v in s.items()] for s in m.component_objects(pyo.Suffix)],
    )


def heater_and_flash(nested=False):
    """Stock units on benzene and toluene; the flash sits in a sub-flowsheet if `nested`."""
    from idaes.core import FlowsheetBlock
    from idaes.core.util.initialization import propagate_state
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Feed, Flash, Heater
    from pyomo.network import Arc, Port

    soc.ensure_solver()
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.btx = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    fs.feed, fs.heater = Feed(property_package=fs.btx), Heater(property_package=fs.btx)
    home = fs
    if nested:
        home = fs.back = FlowsheetBlock(dynamic=False)
    home.flash = Flash(property_package=fs.btx)
    if nested:
        home.inlet = Port(extends=home.flash.inlet)
    fs.s1 = Arc(source=fs.feed.outlet, destination=fs.heater.inlet)
    fs.s2 = Arc(source=fs.heater.outlet, destination=home.inlet if nested else home.flash.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for name, value in {"flow_mol": 1.0, "temperature": 340.0, "pressure": 101325.0}.items():
        getattr(fs.feed, name).fix(value)
    fs.feed.mole_frac_comp.fix(0.5)
    fs.heater.heat_duty.fix(15000)
    home.flash.heat_duty.fix(0)
    home.flash.deltaP.fix(0)
    fs.feed.initialize()
    for arc, unit in ((fs.s1, fs.heater), (fs.s2, home.flash)):
        propagate_state(arc)
        unit.initialize()
    fs.cost = pyo.Objective(expr=100 * (home.flash.vap_outlet.flow_mol[0] - 0.4) ** 2)
    return m


def flash_study(m, **changes):
    feed = m.fs.feed
    arguments = {
        "inputs": [m.fs.heater.heat_duty[0]],
        "disturbances": [(feed.flow_mol[0], "10%"), (feed.temperature[0], 5)],
    }
    return soc.Study(m, **arguments | changes)
