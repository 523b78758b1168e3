"""Branch and bound for two CVs, over the angles of H Gy and the choice of measurements at once.

A node is a box of angles and a partial choice. Nodes are bounded in batches, least bound first. A
given set of measurements is the case in which the choice is complete from the start.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from idaes_soc.local.arrays import Array
from idaes_soc.local.conditioning import nonzero
from idaes_soc.structure.angles import PHI, THETA, AngleBounds, Dual
from idaes_soc.structure.choices import Choices
from idaes_soc.structure.leaders import Columns, Leaders
from idaes_soc.structure.pattern import Mask
from idaes_soc.structure.problem import PROOF, Deadline, Indices, Problem

TOLERANCE = PROOF / 2
"""A node is closed when it cannot improve on a known loss by more than this fraction."""

_BATCH_CELLS = 20_000
_STORED_CELLS = 20_000_000
_EXCHANGES = 12
_FEW = 48
_MOST_EXACT = 8
_SMALLEST_BOX = 1e-13


@dataclass
class _Nodes:
    """Boxes `middle` ± `radius`, with choices between `chosen` and `possible`."""

    middle: Array
    radius: Array
    chosen: Mask
    possible: Mask
    weights: Array
    bound: Array

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, index: Mask | Indices) -> _Nodes:
        return _Nodes(*(part[index] for part in vars(self).values()))


def _joined(batches: list[_Nodes]) -> _Nodes:
    return _Nodes(*map(np.concatenate, zip(*(vars(b).values() for b in batches), strict=True)))


def can_certify(problem: Problem, choices: Choices) -> bool:
    """Whether `certify` applies: two CVs, and few optional measurements that are noise-free."""
    return problem.nu == 2 and bool(np.sum(~choices.required[problem.noise == 0]) <= _MOST_EXACT)


def certify(
    leaders: Leaders,
    choices: Choices,
    deadline: Deadline,
    report: Callable[[float], None] = lambda bound: None,
    most_nodes: float = math.inf,
) -> float:
    """Improve `leaders`, which must hold a design, until they are optimal within `TOLERANCE`.

    Returns a lower bound on whatever was left open at the deadline or after `most_nodes`, which is
    infinite after a complete search. `report` gets that bound as the search goes.
    """
    # A noise-free measurement is a constraint of the dual, so each choice of them is searched apart.
    exact = np.flatnonzero((leaders.problem.noise == 0) & ~choices.required)
    left = math.inf
    for taken in itertools.product([True, False], repeat=len(exact)):
        chosen, possible = choices.required.copy(), np.ones_like(choices.required)
        chosen[exact] = possible[exact] = taken
        if len(exact) and deadline.passed:
            return 0.0
        mask = leaders.problem.mask & possible
        if not len(exact) or (
            mask.any(axis=1).all() and choices.reachable(chosen[None], possible[None])[0]
        ):
            search = _Search(leaders, choices, replace(leaders.problem, mask=mask))
            left = min(
                left, _run(search, search.root(chosen, possible), deadline, report, most_nodes)
            )
    return left


def _run(
    search: _Search,
    root: _Nodes,
    deadline: Deadline,
    report: Callable[[float], None],
    most_nodes: float,
) -> float:
    size, serial = max(8, _BATCH_CELLS // search.n), itertools.count()
    queue, stored = [(0.0, 0, root)], len(root)
    while queue and most_nodes > 0:
        batches = [heapq.heappop(queue)[2]]
        while queue and sum(map(len, batches)) < size // 2:
            batches.append(heapq.heappop(queue)[2])
        nodes = _joined(batches)
        children = search.expand(nodes)
        stored, most_nodes = stored + len(children) - len(nodes), most_nodes - len(nodes)
        order = np.argsort(children.bound, kind="stable")
        for start in reversed(range(0, len(order), size)):
            batch = children[order[start : start + size]]
            # Once memory is short, the newest nodes go first, which stops the queue from growing.
            crowded = stored * search.n > _STORED_CELLS
            heapq.heappush(queue, (-1.0 if crowded else batch.bound[0], -next(serial), batch))
        if deadline.passed:
            break
        report(max(queue[0][0], 0.0) if queue else math.inf)
    return float(min([search.abandoned, *(batch.bound[0] for _, _, batch in queue)]))


class _Search:
    def __init__(self, leaders: Leaders, choices: Choices, problem: Problem) -> None:
        self.leaders, self.choices, self.n = leaders, choices, problem.n
        self.bounds = AngleBounds(problem, max(leaders.ranked[0][0], problem.rounding))
        self.abandoned = math.inf

    def root(self, chosen: Mask, possible: Mask) -> _Nodes:
        """A grid over both angles, with the weights of the best known set."""
        steps = 8
        grid = (np.arange(steps) + 0.5) * np.pi / steps
        nested = self.bounds.nested
        middle = np.array(list(itertools.product(grid, [np.pi / 2] if nested else grid)))
        radius = np.full_like(middle, np.pi / (2 * steps)) * [1, not nested]
        weights = np.zeros((len(middle), self.n))
        weights[:, self.leaders.ranked[0][1]] = 1
        chosen, possible = (np.tile(flags, (len(middle), 1)) for flags in (chosen, possible))
        nodes = _Nodes(middle, radius, chosen, possible, weights, np.zeros(len(middle)))
        return self._settled(nodes, np.zeros_like(weights))

    def expand(self, nodes: _Nodes) -> _Nodes:
        """Bound the nodes, and return the children of those that stay open."""
        nodes = nodes[nodes.bound < self.leaders.threshold * (1 - TOLERANCE)]
        if not len(nodes):
            return nodes
        dual = self._relax(nodes)
        value = dual.value / (1 + dual.turn**2)
        leaf = (nodes.chosen == nodes.possible).all(axis=1)
        cutoff = self._cutoffs(nodes, dual, value, leaf)
        merit = dual.q[:, : self.n]
        best = self.choices.best(merit, nodes.chosen, nodes.possible)
        total = np.sum(best * merit, axis=1) + dual.q[:, self.n :].sum(axis=1)
        at_point = 2 * dual.value**2 / (nonzero(total) * (1 + dual.turn**2))
        over_box = self._bound_and_fix(nodes, dual, cutoff * (1 - TOLERANCE))

        # Split the box while its width costs more of the bound than the choice could win back.
        width_cost = at_point - over_box
        split = leaf | (width_cost > np.maximum(0.5 * (cutoff - value), 5e-4 * cutoff))
        by_theta = nodes.radius[:, THETA] ** 2 * at_point > 0.3 * width_cost
        angle = np.where(by_theta | self.bounds.nested, THETA, PHI)
        angle[nodes.radius[:, THETA] > 1e4 * nodes.radius[:, PHI]] = THETA
        alive = nodes.bound < cutoff * (1 - TOLERANCE)
        tiny = nodes.radius[np.arange(len(nodes)), angle] < _SMALLEST_BOX
        split &= ~tiny
        self.abandoned = nodes.bound[alive & leaf & tiny].min(initial=self.abandoned)
        halved, decided = alive & split, alive & ~split & ~leaf
        children = _joined(
            [*_halves(nodes[halved], angle[halved]), *_decisions(nodes[decided], merit[decided])]
        )
        if self.choices.n == self.n:
            # A small batch costs as much as a single node, so few boxes are cut finer at once.
            for axis in itertools.cycle([THETA] if self.bounds.nested else [THETA, PHI]):
                if not 0 < len(children) < _FEW or children.radius[:, axis].min() < 1e-4:
                    return children
                children = _joined(_halves(children, np.full(len(children), axis)))
        merits = np.concatenate([merit[halved]] * 2 + [merit[decided]] * 2)
        return self._settled(children, merits)

    def _relax(self, nodes: _Nodes) -> Dual:
        """Improve the weights by pairwise exchanges, until the fate of each node is clear."""
        dual = self.bounds.solve(nodes.middle, nodes.radius, nodes.weights)
        if self.choices.n == self.n:
            return dual
        active, part, now = np.arange(len(nodes)), nodes, dual
        for _ in range(_EXCHANGES):
            merit = now.q[:, : self.n]
            best = self.choices.best(merit, part.chosen, part.possible)
            gap = 0.5 * np.sum((best - part.weights) * merit, axis=1)
            distance = np.minimum(np.abs(now.value - self.leaders.threshold), now.value)
            unclear = gap > 0.2 * distance + 0.1 * TOLERANCE * now.value
            if not unclear.any():
                break
            gainer, loser, room = self.choices.exchange(
                part.weights, merit, part.chosen, part.possible
            )
            step = np.clip(self.bounds.step(now, gainer, loser), 0, room)[unclear]
            active = active[unclear]
            nodes.weights[active, gainer[unclear]] += step
            nodes.weights[active, loser[unclear]] -= step
            part = nodes[active]
            now = self.bounds.solve(part.middle, part.radius, part.weights)
            for whole, new in zip(dual, now, strict=True):
                whole[active] = new
        return dual

    def _cutoffs(self, nodes: _Nodes, dual: Dual, value: Array, leaf: Mask) -> Array:
        """The loss that each node must beat, after descending from those that promise to."""
        leaders, sets = self.leaders, dict[Columns, list[int]]()
        for k in np.flatnonzero(leaf).tolist():
            sets.setdefault(tuple(np.flatnonzero(nodes.chosen[k]).tolist()), []).append(k)
        cutoff = np.full(len(nodes), np.inf)
        for columns, boxes in sets.items():
            k = boxes[int(value[boxes].argmin())]
            known = leaders.losses.get(columns, math.inf)
            if value[k] < min(known, leaders.threshold) * (1 - TOLERANCE / 2):
                H = self.bounds.H(dual, k, nodes.middle[k], nodes.weights[k])[:, columns]
                if leaders.problem.on(columns).loss(H) < known or columns not in leaders.losses:
                    known = leaders.solve(columns, H)
            singular = columns in leaders.losses and known == math.inf
            cutoff[boxes] = 0.0 if singular else known
        return np.minimum(cutoff, leaders.threshold)

    def _bound_and_fix(self, nodes: _Nodes, dual: Dual, cutoff: Array) -> Array:
        """Raise the bounds, and decide each measurement whose other choice would pass `cutoff`."""
        over_box = np.zeros(len(nodes))
        free = nodes.possible & ~nodes.chosen
        if_in, if_out = np.zeros((2, *free.shape))
        for linear, q in self.bounds.edges(dual, nodes.middle, nodes.radius):
            merit = q[:, :, : self.n]
            best = np.stack([self.choices.best(m, nodes.chosen, nodes.possible) for m in merit])
            total = np.sum(best * merit, axis=2) + q[:, :, self.n :].sum(axis=2)
            # ξ may be scaled freely: take the scale that is best for the worse edge.
            worse = (linear.clip(0) ** 2 / nonzero(total)).argmin(axis=0), np.arange(len(nodes))
            scale = linear[worse].clip(0) / nonzero(total[worse])
            bound = scale * linear - 0.5 * scale**2 * total
            over_box = np.maximum(over_box, bound.min(axis=0))
            if not free.any():
                continue
            taken, half = best > 0.5, 0.5 * scale[:, None] ** 2 + 1e-300
            weakest = np.where(free & taken, merit, np.inf).min(axis=2, keepdims=True)
            strongest = np.where(free & ~taken, merit, -np.inf).max(axis=2, keepdims=True)
            added = np.where(taken, 0, np.maximum(weakest - merit, 0))
            dropped = np.where(taken, np.maximum(merit - strongest, 0), 0)
            if_in = np.maximum(if_in, (bound[:, :, None] + half * added).min(axis=0))
            if_out = np.maximum(if_out, (bound[:, :, None] + half * dropped).min(axis=0))
        nodes.bound = np.fmax(nodes.bound, over_box)
        nodes.possible &= ~(free & (if_in >= cutoff[:, None]))
        nodes.chosen |= free & (if_out >= cutoff[:, None])
        return over_box

    def _settled(self, nodes: _Nodes, merit: Array) -> _Nodes:
        """The nodes that an allowed set completes, with forced choices made and weights to fit."""
        if self.choices.n == self.n or not len(nodes):
            return nodes
        keep = self.choices.reachable(nodes.chosen, nodes.possible)
        nodes, merit = nodes[keep], merit[keep]
        full = nodes.chosen.sum(axis=1) == self.choices.n
        nodes.possible[full] = nodes.chosen[full]
        spent = nodes.possible.sum(axis=1) == self.choices.n
        nodes.chosen[spent] = nodes.possible[spent]
        weights = self.choices.repaired(nodes.weights, merit, nodes.chosen, nodes.possible)
        return replace(nodes, weights=weights)


def _halves(nodes: _Nodes, angle: Indices) -> list[_Nodes]:
    """The two halves of each box along its `angle`."""
    shift = 0.5 * nodes.radius * (angle[:, None] == np.arange(2))
    radius = nodes.radius - shift
    return [replace(nodes, middle=nodes.middle + s * shift, radius=radius) for s in (-1, 1)]


def _decisions(nodes: _Nodes, merit: Array) -> list[_Nodes]:
    """Each node with and without its most doubtful measurement.

    A node that has none left goes on once: its twin is made impossible.
    """
    free = nodes.possible & ~nodes.chosen
    doubt = (nodes.weights * (1 - nodes.weights) + 1e-3 * nodes.weights) * merit
    pick = free & (np.where(free, doubt, -np.inf).argmax(axis=1)[:, None] == np.arange(len(free.T)))
    without = nodes.possible & ~pick & pick.any(axis=1, keepdims=True)
    return [replace(nodes, chosen=nodes.chosen | pick), replace(nodes, possible=without)]
