"""Check designs on the nonlinear flowsheet, and simulate with the one that holds up."""

import pyomo.environ as pyo
from idaes.core.solvers import get_solver

import idaes_soc as soc

study = soc.load_study("evaporator")
local = study.linearize()
designs = [soc.select(local, n)[0] for n in (2, 3)]

validation = soc.validate(study, designs)
validation.report()
soc.regions(study, n=3).report()

with soc.apply(study, validation.best.design):
    study.model.fs.feed.outlet_state[0].temperature.fix(48)
    pyo.assert_optimal_termination(get_solver().solve(study.model))
    print(f"Cost with the loops closed and a hot feed: {pyo.value(study.model.fs.cost):.2f}")
