"""The best H of a pattern on one set of measurements, and a bound that goes with it."""

from __future__ import annotations

import numpy as np

from idaes_soc.local.arrays import Array
from idaes_soc.local.combination import estimator
from idaes_soc.structure.bounds import chain_bound, full_bound, subspace_bound
from idaes_soc.structure.certificate import TOLERANCE, certify
from idaes_soc.structure.choices import Choices
from idaes_soc.structure.descent import descend, polish, random_starts
from idaes_soc.structure.leaders import Leaders
from idaes_soc.structure.problem import Deadline, Problem

_MOST_BOXES = 300_000


def best_weights(
    problem: Problem, criterion: str, seed: int, deadline: Deadline, starts: tuple[Array, ...] = ()
) -> tuple[Array, float]:
    """H by descent from `starts` and from seeded random ones, and a lower bound on any loss."""
    small, expand = problem.compressed()
    if small.mask.all():
        return estimator(small.G, small.F, small.noise) @ expand, full_bound(small, criterion)
    # With two CVs the certificate finds whatever the starts miss.
    count = 4 if small.nu == 2 else max(8, min(24 * small.nu, 2_000_000 // small.n**2))
    H = descend(small, random_starts(small, seed, count), deadline, 1 if small.nu == 2 else 8)
    H, bound = improved_and_bound(small, H, deadline)
    found = [H @ expand, *(polish(problem, start) for start in starts)]
    if criterion != "average":
        others = [
            H,
            *(descend(small, start[None], deadline) for start in random_starts(small, seed, 8)),
        ]
        found += [polish(small, start, criterion) @ expand for start in others]
        bound = worst_case_bound(small, bound)
    return found[int(problem.loss(np.array(found), criterion).argmin())], bound


def worst_case_bound(problem: Problem, average: float) -> float:
    """A bound on the worst-case loss, given one on the `average` loss."""
    return max(full_bound(problem, "worst-case"), average / problem.nu)


def improved_and_bound(problem: Problem, H: Array, deadline: Deadline) -> tuple[Array, float]:
    """`H` or a better one, and a lower bound on the average loss of the pattern."""
    loss, bound = float(problem.loss(H)), full_bound(problem)

    def is_open() -> bool:
        return bound < loss * (1 - TOLERANCE) and problem.rounding < loss < np.inf

    if is_open() and problem.nu == 2:
        leaders, columns = Leaders(problem), tuple(range(problem.n))
        leaders.record(columns, H)
        left = certify(leaders, Choices.only(problem.n), deadline, most_nodes=_MOST_BOXES)
        H, loss = leaders.H[columns], leaders.threshold
        bound = max(bound, min(left, loss * (1 - TOLERANCE)))
    if is_open():
        bound = max(bound, chain_bound(problem, loss))
    if is_open():
        bound = max(bound, subspace_bound(problem, loss, deadline))
    return H, bound
