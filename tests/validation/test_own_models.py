"""Validating and applying designs on models as their owners write and name them."""

import pyomo.environ as pyo
import pytest
from idaes.core.util.model_statistics import degrees_of_freedom

import idaes_soc as soc
from tests.plant.models import bowl, flash_study, heater_and_flash, state, study, with_cost

pytestmark = pytest.mark.component


def test_a_scenario_may_use_any_name_that_the_model_has_for_a_disturbance():
    m = heater_and_flash()
    plant, before = flash_study(m), state(m)
    design = soc.combine(plant.linearize())
    names = ["fs.feed.flow_mol[0]", "fs.feed.outlet.flow_mol[0]", "feed.properties[0].flow_mol"]
    result = soc.validate(plant, design, [{name: 1.05} for name in names])
    assert [list(s.disturbances.values()) for s in result.scenarios] == [[1.05, 340]] * 3
    with pytest.raises(soc.UnknownNameError, match="pressure"):
        soc.validate(plant, design, [{"fs.feed.pressure[0]": 1e5}])
    assert state(m) == before


def test_an_equation_between_fixed_variables_leaves_the_closed_loop_square():
    m = bowl()
    m.share = pyo.Var([1, 2], initialize=0.5)
    m.share.fix()
    m.closure = pyo.Constraint(expr=m.share[1] + m.share[2] == 1)
    plant, before = study(m), state(m)
    with soc.apply(plant, soc.combine(plant.linearize())):
        assert degrees_of_freedom(m) == 0
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert state(m) == before


def test_linearising_with_a_design_applied_says_so():
    plant = study(bowl())
    with soc.apply(plant, soc.combine(plant.linearize())):
        for step in (plant.linearize, plant.check_sensitivity):
            with pytest.raises(soc.ModelError, match="A design is applied"):
                step()


@pytest.mark.parametrize("size", [1e-7, 1.0])
def test_an_active_trace_bound_also_binds_the_optimum_of_a_scenario(size):
    m = bowl()
    m.z = pyo.Var(initialize=size, bounds=(0, None))
    m.define = pyo.Constraint(expr=m.z == size * (m.u2 - 3))
    plant = study(m)
    local = plant.linearize()
    assert [held.name for held in local.active_constraints] == ["z"]
    (scenario,) = soc.validate(plant, soc.combine(local), [{"d": 0.9}]).scenarios
    # With u2 = 3 the best u1 is d - 1.5.
    assert scenario.optimal_cost == pytest.approx(1.5**2 + 2 * 1.2**2 - 0.6 * 3)
    assert not scenario.released
    assert plant.check_sensitivity().agrees


def test_a_moving_bound_and_a_domain_take_turns():
    m = with_cost(lambda m: (m.u1 + 1) ** 2 + (m.u2 - m.d) ** 2)
    m.least = pyo.Param(initialize=-0.05, mutable=True)
    m.u1.domain = pyo.NonNegativeReals
    m.u1.setlb(m.least)
    for nominal in (-0.05, 0.05):
        m.least = nominal
        plant = study(m, disturbances=[(m.least, 0.1)])
        design = soc.combine(plant.linearize())
        result = soc.validate(plant, design, [{"least": 0.1}, {"least": -0.1}])
        assert [s.optimal_cost for s in result.scenarios] == pytest.approx([1.1**2, 1])
        assert [s.feasible for s in result.scenarios] == [nominal > 0, nominal < 0]


def test_equal_bounds_are_never_released():
    m = bowl()
    m.u2.bounds = (2, 2)
    plant = study(m)
    assert not plant.linearize().active_constraints[0].weak
    assert [boundary.limit for boundary in soc.regions(plant).boundaries] == [None, None]
