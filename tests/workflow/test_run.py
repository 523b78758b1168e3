import json

import pyomo.environ as pyo
import pytest

import idaes_soc as soc
from idaes_soc.workflow import checking

pytestmark = pytest.mark.component


def plant(upper=None, **options):
    """The optimum is u = d, which holding `good` tracks and holding `poor` does not."""
    m = pyo.ConcreteModel()
    m.u, m.d = pyo.Var(initialize=0, bounds=(None, upper)), pyo.Param(initialize=1, mutable=True)
    options.setdefault("cost", (m.u - m.d) ** 2)
    measurements = {"good": (m.u - m.d, 0.01), "poor": (m.u, 0.01)}
    if options.pop("with_states", False):
        options["states"] = {"x": (m.u + m.d, 1)}
    return soc.Study(
        m, inputs={"u": m.u}, disturbances={"d": (m.d, 0.5)}, measurements=measurements, **options
    )


def test_the_locally_best_design_is_kept_when_it_is_feasible():
    result = soc.run(plant())
    assert result.recommended.measurements == ["good"]
    assert result.recommended.optimal
    assert result.validation.feasible
    assert result.to_frame()["input"].tolist() == ["u"]


def test_a_design_within_the_limits_is_preferred_and_its_cost_is_stated():
    result = soc.run(plant(upper=1.2), selection={"n": 1, "top": 1})
    assert result.recommended.measurements == ["poor"]
    assert not result.recommended.optimal
    assert result.validation.feasible
    assert not result.validation["good"].feasible
    # Holding u loses ½ Juu Wd² = 0.25 more than tracking d.
    assert "that costs 0.25." in " ".join(result.reasons)


def test_a_local_loss_that_is_far_too_low_is_said():
    study = plant()
    u, d = study.model.u, study.model.d
    assert "too low" not in " ".join(soc.run(study, selection={"exclude": "good"}).reasons)
    study.cost = (u - d) ** 2 + 100 * (u - d) ** 4
    reasons = " ".join(soc.run(study, selection={"exclude": "good"}).reasons)
    assert "averages 6.5, against a predicted 0.25: the local losses are too low" in reasons


def test_no_feasible_design_is_said_plainly():
    result = soc.run(plant(upper=1.2), selection={"n": 1, "exclude": ["poor"]})
    assert not result.validation.feasible
    assert "NO DESIGN TRIED IS FEASIBLE" in " ".join(result.reasons)


def test_no_input_left_is_a_normal_result(tmp_path):
    result = soc.run(plant(upper=0.2))
    assert (result.recommended, result.local.nu) == (None, 0)
    assert "They take every input" in " ".join(str(result).split())
    assert "hold u at 0.2" in result.save(tmp_path).read_text(encoding="utf-8")


def test_a_study_with_states_and_no_cost_gets_its_regulatory_layer(tmp_path):
    result = soc.run(plant(cost=None, with_states=True))
    assert result.recommended is None
    assert result.regulatory.average_loss == min(s.average_loss for s in result.layers)
    result.save(tmp_path)
    assert soc.load(tmp_path / "results.json").holdable == result.local.holdable


def test_settings_of_the_study_are_defaults():
    study = plant(settings={"selection": {"n": 2}, "validation": {"enabled": False}})
    assert list(soc.run(study).designs) == [2]
    result = soc.run(study, selection={"n": 1})
    assert (list(result.designs), result.validation) == ([1], None)
    assert "not been checked" in result.reasons[-1]


def test_size_follows_the_acceptable_loss_or_the_knee(published_evaporator):
    def size(**selection):
        return soc.run(published_evaporator, selection={"n": "2..6", **selection}).recommended.n

    assert (size(), size(acceptable_loss=9), size(acceptable_loss=1)) == (3, 5, 6)


def test_a_failed_check_is_reported_and_the_rest_stands(monkeypatch):
    def fail(*_):
        raise soc.SolveError("no luck")

    monkeypatch.setattr(checking, "region_designs", fail)
    result = soc.run(plant())
    assert result.regions is None
    assert result.validation.feasible
    assert any("no luck" in text for text in result.warnings)


def test_evaporator_recommendation_keeps_its_pressure_limit():
    result = soc.run("evaporator", selection={"n": "2..4"})
    assert result.designs[3][0].measurements == ["F2", "F100", "F200"]
    assert result.validation["F2 F100 F200"].violations[0].value == pytest.approx(32.79, abs=0.01)
    study = soc.load_study("evaporator")
    assert soc.validate(study, result.recommended).feasible
    assert sorted(result.to_frame()["input"]) == ["F1", "F200", "F3", "P100"]
    text = str(result)
    assert text.index("X2") < text.index("F3 F200") < text.index("Recommended structure")
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("source", "options"), [(3, {}), ("evaporator", {"selection": 3}), (None, {})]
)
def test_bad_arguments(source, options):
    with pytest.raises(soc.InputError):
        soc.run(source, **options)
