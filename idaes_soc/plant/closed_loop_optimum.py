"""The optimum that a closed loop is compared with. Imports neither Pyomo nor IDAES.

While the active set stays, Newton's method on the optimality conditions needs only the factors of
the loop that holds the unconstrained inputs u. With p its Newton step and Z = dx/du,

    Δx = p - Z (Zᵀ ∇²L Z)⁻¹ Zᵀ (∇cost + ∇²L p).

That only supplies a starting point: `optimize` verifies it, or moves on from it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from idaes_soc.errors import SocError, SolveError
from idaes_soc.local.arrays import Array
from idaes_soc.plant.closed_loop import ROUNDING, ClosedLoop, Factors
from idaes_soc.plant.nlp import Nlp
from idaes_soc.plant.optimum import Optimum, optimize

_ITERATIONS = 12
_SHORTEST_STEP = 1 / 16


class Reoptimizer:
    """Optima of `nlp` at other disturbances than those of `nominal`."""

    def __init__(self, nlp: Nlp, nominal: Optimum, options: Mapping[str, Any]) -> None:
        self.nlp, self.nominal, self.options = nlp, nominal, options
        self._loop = ClosedLoop(nlp, nominal, nlp.inputs[nominal.free], np.eye(len(nominal.free)))

    def _newton_step(self, x: Array, weights: Array | None) -> tuple[Array, Array]:
        loop, nlp, nu = self._loop, self.nlp, len(self.nominal.free)
        factors, gradient = Factors(loop, x), nlp.gradient(x)
        residual = loop.targets - loop.equations.constraints(x)
        residual[len(residual) - nu :] = 0.0
        step, Z = factors.move(residual), factors.responses(nu)
        if weights is None:
            weights = factors.multipliers(nlp.gradient(self.nominal.x))
        rows, columns = nlp._hessian_pattern
        entries = loop.equations.hessian(x, weights, 1.0) / (1 + (rows == columns))
        half = sparse.coo_array((entries, (rows, columns)), shape=(nlp.n, nlp.n))
        both = np.c_[step, Z]
        bent = half @ both + half.T @ both
        curvature = Z.T @ bent[:, 1:]
        np.linalg.cholesky(curvature)
        move = np.r_[1.0, -np.linalg.solve(curvature, Z.T @ (gradient + bent[:, 0]))]
        return both @ move, factors.multipliers(gradient + bent @ move)

    def _stationary(self, x: Array) -> Array | None:
        """The minimum near `x` with the nominal active set, if Newton's method goes there."""
        weights, first = None, 0.0
        with contextlib.suppress(ArithmeticError, np.linalg.LinAlgError):
            for _ in range(_ITERATIONS):
                step, weights = self._newton_step(x, weights)
                x, size = x + step, self._loop.size(step, x)
                if size <= ROUNDING:
                    return x
                if not size <= 2 * (first := first or size):
                    break
        return None

    def _within_limits(self, x: Array) -> bool:
        slacks = self.nlp.slacks(self.nlp.values(x))
        return bool((slacks >= -1e-6 * (1 + np.abs(self.nlp.limit_arrays[2]))).all())

    def from_point(self, start: Optimum | Array, disturbances: Array | None = None) -> Optimum:
        """The optimum that a solver reaches from `start`. A saddle counts as a failure."""
        with np.errstate(all="ignore"):
            optimum = optimize(self.nlp, start, disturbances, options=self.options)
        if optimum.defect.startswith("Juu is indefinite"):
            raise SolveError(optimum.defect)
        return optimum

    def at(self, disturbances: Array) -> Optimum:
        """The optimum at `disturbances`, by continuation if need be, or a `SolveError`."""
        nominal = self.nominal.x[self.nlp.disturbances]
        with np.errstate(all="ignore"):
            x = self._stationary(self.nominal.predict(disturbances - nominal))
        if x is not None and self._within_limits(x):
            with contextlib.suppress(SocError):
                return self.from_point(x, disturbances)

        optimum, reached, length = self.nominal, 0.0, 1.0
        failures: list[SocError] = []
        while reached < 1.0:
            share = min(reached + length, 1.0)
            try:
                left = (1.0 - share) * (disturbances - nominal)
                optimum, reached = self.from_point(optimum, disturbances - left), share
            except SocError as error:
                failures.append(error)
                if (length := length / 4) < _SHORTEST_STEP:
                    raise SolveError(
                        f"Re-optimisation failed, and continuation stalled {reached:.0%} of the "
                        f"way: the limits may leave no way to operate. {failures[0]}"
                    ) from error
        return optimum


def active_set_change(before: Optimum, after: Optimum) -> tuple[list[int], list[int]]:
    """The limits that have become active and those that are released, as positions."""
    released = [k for k in before.active.tolist() if k not in (*after.active, *after.touching)]
    # A limit that was touched all along is news only if it takes the place of another.
    known = (*before.active, *(() if released else before.touching))
    return [k for k in after.active.tolist() if k not in known], released
