"""Limits count whichever way round they are written, and in whatever units."""

import pyomo.environ as pyo
import pytest

import idaes_soc as soc
from tests.plant.models import bowl, study

pytestmark = pytest.mark.component


@pytest.mark.parametrize("least", [lambda m: 0.95, lambda m: m.least])
def test_a_lower_limit_on_a_disturbance(least):
    m = bowl()
    m.least = pyo.Param(initialize=0.95, mutable=True)
    m.turndown = pyo.Constraint(expr=m.d >= least(m))
    plant = study(m)
    local = plant.linearize()
    (limit,) = local.limits
    assert (limit.name, limit.side, limit.bound, limit.value) == ("turndown", "lower", 0.95, 1)
    low, high = soc.validate(plant, soc.combine(local), [{"d": 0.9}, {"d": 1.01}]).scenarios
    assert [broken.amount for broken in low.violations] == pytest.approx([0.05])
    assert high.status == "ok"


@pytest.mark.parametrize("broken", [lambda k: k >= 5, lambda k: k <= -5])
def test_a_fixed_variable_outside_its_constraint_is_infeasible(broken):
    m = bowl()
    m.k = pyo.Var(initialize=1)
    m.k.fix()
    m.rating = pyo.Constraint(expr=broken(m.k))
    with pytest.raises(soc.SolveError, match="rating"):
        study(m).linearize()
