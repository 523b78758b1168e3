import json

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize

import idaes_soc as soc
from idaes_soc.validation.regions import regions
from tests.validation import models

pytestmark = pytest.mark.component


@pytest.fixture(scope="module")
def found():
    return regions(models.study("evaporator"), 3)


def free_pressure(X1):
    """P2 at the optimum of the plain equations, with no limit on it."""

    def state(scaled):
        return models.evaporator_state(*(scaled * [200, 10]), X1, 40, 25)

    best = minimize(lambda u: state(u)["J"], [1, 0.9], method="Nelder-Mead", tol=1e-11)
    return state(best.x)["P2"]


def test_evaporator_boundaries_against_the_plain_equations(found):
    down, up = found.boundaries[:2]
    slope = (free_pressure(5.01) - free_pressure(4.99)) / 0.02
    assert (down.disturbance, down.direction) == ("X1", "down")
    assert (down.limit, down.side, down.event, down.within_range) == (
        "P2",
        "lower",
        "reached",
        True,
    )
    assert down.predicted == pytest.approx((51.412 - 40) / slope, rel=1e-3)
    assert down.value == pytest.approx(brentq(lambda x: free_pressure(x) - 40, 4.8, 5), abs=1e-5)
    assert down.confirmed == pytest.approx(5 - down.value)
    assert (up.limit, up.side, up.within_range) == ("P2", "upper", False)
    assert free_pressure(up.value) == pytest.approx(80, abs=1e-3)
    assert len(found.boundaries) == 6


def test_each_region_has_the_local_model_and_design_of_its_own_study(found):
    nominal, low, high = found.regions
    assert nominal.design.measurements == ["F2", "F100", "F200"]
    assert (low.active, low.sides) == (("X2", "P2", "P100"), ("lower", "lower", "upper"))
    assert (high.sides[1], high.disturbances) == ("upper", {"X1": 5.25, "T1": 48, "T200": 30})
    study = soc.load_study("evaporator")
    study.model.fs.feed.outlet.solids.fix(low.disturbances["X1"])
    local = study.linearize()
    for name in ("Gy", "Gyd", "Juu", "Jud", "F", "Wn", "cost"):
        np.testing.assert_allclose(getattr(low.local, name), getattr(local, name), 1e-6, 1e-9)
    assert low.design.measurements == soc.select(local, 3)[0].measurements
    assert soc.validate(study, low.design, [{"X1": 4.75}]).feasible


def test_text_and_plain_data(found):
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False)) == found.to_dict()
    for text in (str(found), found._repr_html_()):
        assert "P2 lower limit reached" in text
        assert "X2 lower, P2 lower, P100 upper" in text


def test_a_released_limit_frees_an_input():
    result = regions(models.capped())
    down, up = result.boundaries
    assert (down.limit, down.predicted, down.confirmed) == (None, None, None)
    assert (up.limit, up.event) == ("u", "released")
    assert (up.predicted, up.confirmed, up.value) == pytest.approx((1, 1, 2), abs=1e-5)
    assert result.regions[0].design is None
    assert (result.regions[1].active, result.regions[1].design.measurements) == ((), ["u"])


def test_two_changes_between_neighbouring_probes():
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], initialize=0, bounds={1: (None, 0.3), 2: (None, 0.16)})
    m.d = pyo.Param(initialize=0.0, mutable=True)
    m.profit = pyo.Objective(
        expr=-((m.u[1] - m.d) ** 2) - (m.u[2] - m.d**2) ** 2, sense=pyo.maximize
    )
    study = soc.Study(m, inputs=[m.u], disturbances=[(m.d, 1)], measurements=[(m.u, 0.1)])
    result = regions(study)
    assert [(b.limit, b.predicted) for b in result.boundaries] == [
        ("u[2]", None), ("u[1]", pytest.approx(0.3)), ("u[2]", None),
    ]  # fmt: skip
    assert [b.value for b in result.boundaries] == pytest.approx([-0.4, 0.3, 0.4], abs=1e-5)
    assert {r.active for r in result.regions} == {(), ("u[1]",), ("u[2]",), ("u[1]", "u[2]")}


def test_the_search_says_where_the_plant_cannot_operate():
    study = models.tracker(upper=1.5, magnitude=2)
    study.limits = {"x": (study.model.x, -1, None)}
    result = regions(study)
    reached, end = (b for b in result.boundaries if b.direction == "up")
    assert reached.value == pytest.approx(1.5, abs=1e-5)
    assert end.confirmed is None
    assert "no optimum was found" in end.message
    assert "No optimum was found at (d = 3)" in str(result)


def test_options_go_to_select():
    study = models.tracker(upper=5)
    assert regions(study).regions[0].design.measurements == ["ideal"]
    assert "ideal" not in regions(study, 2, exclude=["ideal"]).regions[0].design.measurements
    with pytest.raises(soc.InputError, match="Did you mean 'exclude'"):
        regions(study, exlude=["ideal"])
