import numpy as np
import pytest
import scipy.linalg

import idaes_soc as soc
from idaes_soc.local.combination import optimal_H, pivoted
from tests.cases import random_model

pytestmark = pytest.mark.unit


def textbook_M(local, H):
    Y = np.hstack([local.F * local.Wd, np.diag(local.Wn)])
    return scipy.linalg.sqrtm(local.Juu) @ np.linalg.inv(H @ local.Gy) @ H @ Y


def best_H(local):
    return optimal_H(local, range(local.ny))


@pytest.mark.parametrize("seed", range(5))
def test_losses_and_shares_match_the_definition(seed):
    local = random_model(seed)
    H = np.random.default_rng(seed).normal(size=(2, 9))
    M = textbook_M(local, H)
    assert soc.average_loss(local, H) == pytest.approx(np.sum(M**2) / 2)
    assert soc.worst_case_loss(local, H) == pytest.approx(np.linalg.norm(M, 2) ** 2 / 2)
    assert soc.average_loss(local, H, convention="uniform") == pytest.approx(np.sum(M**2) / 72)
    shares = soc.loss_shares(local, H)
    parts = [*shares.disturbances.values(), *shares.sensors.values()]
    assert parts == pytest.approx(np.sum(M**2, axis=0) / 2)
    assert shares.to_frame()["share"].sum() == pytest.approx(1)


def test_average_loss_is_the_mean_over_simulated_closed_loops():
    local, rng = random_model(3), np.random.default_rng(0)
    H = best_H(local)
    d = local.Wd[:, None] * rng.normal(size=(3, 200_000))
    noise = local.Wn[:, None] * rng.normal(size=(9, 200_000))
    u = -np.linalg.solve(H @ local.Gy, H @ (local.Gyd @ d + noise))
    u_best = -np.linalg.solve(local.Juu, local.Jud @ d)

    def cost(u):
        return np.sum(u * (local.Juu @ u / 2 + local.Jud @ d), axis=0)

    assert np.mean(cost(u) - cost(u_best)) == pytest.approx(soc.average_loss(local, H), rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_optimal_H_matches_the_closed_form_whatever_the_units(seed):
    local = random_model(seed)
    Y = np.hstack([local.F * local.Wd, np.diag(local.Wn)])
    expected = soc.average_loss(local, np.linalg.solve(Y @ Y.T, local.Gy).T)
    scale = 10.0 ** np.random.default_rng(seed).integers(-8, 9, 9)
    scaled = local.replace(
        Gy=local.Gy * scale[:, None], Gyd=local.Gyd * scale[:, None], Wn=local.Wn * scale
    )
    for model in (local, scaled):
        H = pivoted(model, best_H(model), range(9))
        assert soc.average_loss(model, H) == pytest.approx(expected, rel=1e-9)
        assert all(any(np.array_equal(column, unit) for column in H.T) for unit in np.eye(2))


@pytest.mark.parametrize("exact", [1, 2, 4, 6, 9])
@pytest.mark.parametrize("awkward", [False, True])
def test_zero_noise_is_the_limit_of_small_noise(exact, awkward):
    local = random_model(exact, awkward=awkward)
    zero, small = (
        local.replace(Wn=local.Wn * np.where(np.arange(9) < exact, factor, 1))
        for factor in (0, 1e-6)
    )
    assert soc.average_loss(zero, best_H(zero)) == pytest.approx(
        soc.average_loss(small, best_H(small)), rel=1e-6, abs=1e-8
    )


def test_without_Juu_H_is_known_and_no_loss_is_claimed():
    local = random_model(1)
    bare = soc.LocalModel(Gy=local.Gy, F=local.F, Wd=local.Wd, Wn=local.Wn)
    assert best_H(bare) == pytest.approx(best_H(local))
    selection = soc.evaluate(bare, best_H(bare))
    assert (selection.average_loss, selection.worst_case_loss) == (None, None)
    with pytest.raises(soc.ModelError, match="no Juu"):
        soc.average_loss(bare, selection.H)


@pytest.mark.parametrize(
    ("H", "message"),
    [([[1, 1, 0, 0], [0.1, 0.1, 0, 0]], "singular"), (np.eye(2), "H has shape")],
)
def test_unusable_H_is_refused(toy, H, message):
    with pytest.raises(soc.SocError, match=message):
        soc.average_loss(toy, H)


def test_selection_states_formulas_set_points_and_units(toy):
    values = {"y1": 2.0, "y2": 3.0, "y3": 10.0}
    local = toy.replace(variables={k: soc.Variable(value=v, unit=k * 2) for k, v in values.items()})
    selection = soc.evaluate(local, [[1, 0, -0.5], [0, 2, 1]], ["y1", "y2", "y3"])
    assert selection.formulas == ("y1 - 0.5 y3", "2 y2 + y3")
    assert selection.setpoints.tolist() == [-3, 16]
    assert selection.units == ("y1y1", "y3y3")
    assert not selection.optimal
    assert "not proven optimal" in str(selection)


@pytest.mark.parametrize("seed", range(3))
def test_null_space_rejects_disturbances_with_the_least_noise(seed):
    local = random_model(seed)
    selection = soc.null_space(local)
    assert np.abs(selection.H @ local.F).max() < 1e-9
    # Optimal H tends to it as the disturbances outgrow the noise.
    limit = best_H(local.replace(Wd=local.Wd * 1e6))
    assert selection.average_loss == pytest.approx(soc.average_loss(local, limit), rel=1e-6)
    assert selection.lower_bound == pytest.approx(soc.average_loss(local, best_H(local)))
    assert soc.extended_null_space(local).H.ravel() == pytest.approx(selection.H.ravel())


def test_too_few_measurements_need_the_extended_null_space_method():
    local, names = random_model(0), ["y1", "y2", "y3", "y4"]
    with pytest.raises(soc.InfeasibleError, match="nu \\+ nd = 5"):
        soc.null_space(local, names)
    target = np.hstack([np.eye(2), np.linalg.solve(local.Juu, local.Jud)])
    gains = np.hstack([local.Gy, local.Gyd])[:4]
    H = np.linalg.lstsq(gains.T, target.T)[0].T
    assert soc.extended_null_space(local, names).average_loss == pytest.approx(
        soc.average_loss(local, H, names)
    )
