"""From a flowsheet of your own to its best controlled variable: a heater and a flash drum."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash, Heater
from pyomo.network import Arc

import idaes_soc as soc


def build():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.btx = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    heater = m.fs.heater = Heater(property_package=m.fs.btx)
    drum = m.fs.drum = Flash(property_package=m.fs.btx)
    m.fs.hot = Arc(source=heater.outlet, destination=drum.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    feed = {"flow_mol": 1, "temperature": 340, "pressure": 101325, "mole_frac_comp": 0.5}
    for name, value in feed.items():
        heater.inlet.vars[name].fix(value)
    heater.heat_duty.fix(20000)
    drum.heat_duty.fix(0)
    drum.deltaP.fix(-1000)
    heater.initialize()
    propagate_state(m.fs.hot)
    drum.initialize()

    # Benzene in the vapour earns money. Toluene in it, and heat, cost money.
    benzene = drum.vap_outlet.mole_frac_comp[0, "benzene"]
    sales = drum.vap_outlet.flow_mol[0] * (100 * benzene - 80 * (1 - benzene))
    m.fs.profit = pyo.Objective(expr=sales - 2e-4 * heater.heat_duty[0], sense=pyo.maximize)
    return m


if __name__ == "__main__":
    soc.ensure_solver()
    m = build()
    study = soc.Study(
        m,
        inputs={"duty": m.fs.heater.heat_duty[0]},
        disturbances={
            "feed": (m.fs.heater.inlet.flow_mol[0], "10%"),
            "feed_T": (m.fs.heater.inlet.temperature[0], 5),
        },
        description="Heater and flash drum",
    )
    soc.run(study, selection={"n": "1..2"}).report()
