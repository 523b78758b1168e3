"""Random quadratic plants with linear limits, against enumerating their active sets."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import idaes_soc as soc

pytestmark = pytest.mark.component


class Plant:
    """Minimise ``½‖R u - B d - target‖²`` with ``A u + E d <= b``, in very unequal units."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.R, self.B = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
        self.A, self.E = rng.normal(size=(3, 3)), 0.5 * rng.normal(size=(3, 2))
        self.b, self.target = rng.uniform(0, 1, 3), rng.normal(size=3)
        self.G = rng.normal(size=(5, 5))
        self.scales, self.sign = 10.0 ** rng.integers(-3, 5, 9), rng.choice([-1, 1])

    def study(self):
        m = pyo.ConcreteModel()
        m.u, m.y = pyo.Var(range(3), initialize=0), pyo.Var(range(5), initialize=0)
        m.d = pyo.Param(range(2), initialize=0.0, mutable=True)
        u = np.array([m.u[k] / self.scales[k] for k in range(3)], dtype=object)
        d = np.array([m.d[k] * 1.0 for k in range(2)], dtype=object)
        y, limited = self.G @ np.r_[u, d], self.A @ u + self.E @ d
        m.sensor = pyo.Constraint(range(5), rule=lambda m, k: m.y[k] == self.scales[3 + k] * y[k])
        m.limit = pyo.Constraint(range(3), rule=lambda _, k: limited[k] <= self.b[k])
        sensors = [(m.y[k], 0.1 * self.scales[3 + k]) for k in range(5)]
        cost = self.sign * self.scales[8] * self.cost(u, d)
        return soc.Study(m, cost, [m.u], [(m.d, 1)], sensors, maximize=bool(self.sign < 0))

    def cost(self, u, d):
        return 0.5 * sum(r**2 for r in self.R @ u - self.B @ d - self.target)

    def optimum(self, d):
        """The inputs and the active set that meet the optimality conditions."""
        room, pull = self.b - self.E @ d, self.R.T @ (self.B @ d + self.target)
        for held in map(list, itertools.product([False, True], repeat=3)):
            A = self.A[held]
            matrix = np.block([[self.R.T @ self.R, A.T], [A, np.zeros((len(A), len(A)))]])
            u, multipliers = np.split(np.linalg.solve(matrix, np.r_[pull, room[held]]), [3])
            if (multipliers >= 0).all() and (self.A @ u <= room + 1e-12).all():
                return u, np.array(held)
        raise AssertionError("no optimum")


def names(mask):
    return {f"limit[{k}]" for k in np.flatnonzero(mask)}


@pytest.mark.parametrize("seed", range(6))
def test_losses_violations_and_active_sets(seed):
    plant = Plant(seed)
    study, (nominal, held) = plant.study(), plant.optimum(np.zeros(2))
    design = soc.combine(study.linearize())
    HG = design.H * plant.scales[3:8] @ plant.G
    for scenario in soc.validate(study, design, samples=8, seed=seed).scenarios:
        d = np.array(list(scenario.disturbances.values()))
        noise = [scenario.noise[name] for name in design.measurements]
        pushed = np.r_[plant.E[held] @ d, HG[:, 3:] @ d + design.H @ noise]
        u = nominal - np.linalg.solve(np.r_[plant.A[held], HG[:, :3]], pushed)
        best, active = plant.optimum(d)
        broken = plant.A @ u + plant.E @ d > plant.b + 1e-9
        loss = np.inf if broken.any() else plant.cost(u, d) - plant.cost(best, d)
        assert scenario.loss / plant.scales[8] == pytest.approx(loss, abs=1e-8)
        assert {violation.name for violation in scenario.violations} == names(broken)
        assert set(scenario.activated) == names(active & ~held)
        assert set(scenario.released) == names(held & ~active)


@pytest.mark.parametrize("seed", [0, 1, 2, 10])
def test_boundaries(seed):
    plant = Plant(seed)
    result = soc.regions(plant.study())
    for boundary in result.boundaries:
        if boundary.confirmed is not None:
            axis = np.eye(2)[int(boundary.disturbance[2])] * np.sign(boundary.value)
            before, after = (
                plant.optimum((boundary.confirmed + h) * axis)[1] for h in (-1e-5, 1e-5)
            )
            reached = boundary.event == "reached"
            assert names(after & ~before if reached else before & ~after) == {boundary.limit}
    line = np.linspace(-1, 1, 101)[:, None]
    points = [*(line * [1, 0]), *(line * [0, 1]), *itertools.product((-1, 1), repeat=2)]
    met = {frozenset(names(plant.optimum(np.array(d))[1])) for d in points}
    assert {frozenset(region.active) for region in result.regions} >= met
    for region in result.regions:
        assert set(region.active) == names(plant.optimum([*region.disturbances.values()])[1])
