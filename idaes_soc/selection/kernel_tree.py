"""Compiled: depth-first branch and bound, for a limited amount of work."""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numba

from idaes_soc.local.arrays import Array
from idaes_soc.selection.kernel_data import (
    DEPTH,
    IN,
    NODES,
    OPTIONS,
    OUT,
    WIDTH,
    WORK,
    Data,
    Scratch,
    Tally,
    kernel,
)
from idaes_soc.selection.kernel_exact import offer, set_cutoff, value_of
from idaes_soc.selection.kernel_inertia import descend
from idaes_soc.selection.kernel_relax import LEVERAGE, MERIT, WEIGHT, relax
from idaes_soc.selection.kernel_rows import copy, leading, propagate
from idaes_soc.selection.kernel_upward import BOUND, MERITS, enumerate_trace, screen, whiten

_BY_CANDIDATE = 4


@kernel
def _visit(data: Data, work: Scratch, tally: Tally, stack: Array, budget: int) -> int:
    """Work on the node ``stack[0]``. Return how many nodes take its place."""
    node, ny, k, v, T = stack[0], len(data.gains), len(data.L), work.vectors, data.tune
    free, order, picks = work.lists[0], work.lists[1], work.lists[3]
    merits, urgency = work.keys[0], work.keys[1]
    tally.counts[NODES] += 1
    tally.counts[WORK] += 100 + ny * (4 + 6 * len(data.A))
    c, m = propagate(data, node, free)
    if m < 0 or node[ny] >= tally.cutoff[1]:
        return 0
    needed, value = -math.inf, -1.0
    for i in range(ny):
        merits[i], urgency[i] = 0.0, node[i] + 2.0 * data.sharp[i]
    if 0 < m < c:
        value, needed = relax(data, work, tally, node, c, m)
        if node[ny] >= tally.cutoff[1]:
            return 0
        if value < 0 or tally.cutoff[1] == math.inf:
            node[ny] = max(node[ny], value_of(data, work, tally, node, 0.0))
        if value >= 0:
            for t in range(c):
                w = v[WEIGHT, t]
                merits[free[t]] = v[MERIT, t]
                if T[5] == 0:
                    urgency[free[t]] = w
                elif T[5] == 1:
                    urgency[free[t]] = w * v[LEVERAGE, t]
                elif T[5] == 2:
                    urgency[free[t]] = w * (1 - w) + 1e-6 * w
                elif T[5] == 3:
                    urgency[free[t]] = w * (1 - w + 1e-3) * v[LEVERAGE, t] * v[3, t]
                elif T[5] == 4:
                    urgency[free[t]] = w * v[3, t]
                elif T[5] == 5:
                    urgency[free[t]] = w * v[3, t] / max(1 - w * v[LEVERAGE, t], 1e-3)
                elif T[5] == 6:
                    urgency[free[t]] = w * (1 - w + 1e-3) * v[3, t] / max(1 - w * v[LEVERAGE, t], 1e-3)
            leading(v[WEIGHT], c, m, order)
            share = 0.0
            for t in range(m):
                picks[t] = free[order[t]]
                share += v[WEIGHT, order[t]]
        c, m = propagate(data, node, free)
        if m >= 0 and value >= 0 and (tally.cutoff[1] == math.inf or m - (share - 0) < T[13]):
            for t in range(c):
                v[WEIGHT, t] = node[free[t]]
            leading(v[WEIGHT], c, m, order)
            for t in range(m):
                picks[t] = free[order[t]]
            offer(data, work, tally, node, picks, m)
    cutoff = tally.cutoff[1]
    if m < 0 or node[ny] >= cutoff:
        return 0
    if 0 < m < c and m <= k and cutoff < math.inf and whiten(data, work, tally, node, c):
        if not screen(data, work, tally, node, c, m):
            return 0
        c, m = propagate(data, node, free)
        if m < 0:
            return 0
    if m == 0 or m == c:
        offer(data, work, tally, node, free, m)
        return 0
    if m == 1:
        for t in range(c):
            offer(data, work, tally, node, free[t:], m)
        return 0

    leaves = 1.0
    for t in range(min(m, c - m)):
        leaves *= (c - t) / (t + 1)
    if c <= WIDTH and cutoff < math.inf:
        if data.spectral:
            if (leaves < T[7] or value < T[8] * cutoff) and whiten(data, work, tally, node, c):
                return descend(data, work, tally, stack, c, m, budget)
        elif 3 <= m <= DEPTH and leaves < T[6]:
            for i in range(ny):
                needed -= merits[i] * (node[i] == IN)
            for t in range(c):
                v[BOUND, t] = -merits[free[t]]
            leading(v[BOUND], c, c, order)
            for t in range(c):
                picks[t] = free[order[t]]
            for t in range(c):
                free[t] = picks[t]
                v[MERITS, t] = merits[free[t]]
            if whiten(data, work, tally, node, c) and enumerate_trace(data, work, tally, node, c, m, needed):
                return 0

    chosen = free[0]
    for t in range(c):
        if urgency[free[t]] > urgency[chosen]:
            chosen = free[t]
    copy(stack[1], node, len(node))
    stack[1, chosen] = IN
    # A subset with a twin in place of the chosen candidate has its equal in the other child.
    for t in range(c):
        if data.first_twin[free[t]] == data.first_twin[chosen]:
            node[free[t]] = OUT
    return 2


def _compile(sources: str) -> Callable[..., int]:
    """The entry point. Numba's cache watches one file only, so it is keyed on all `sources`."""

    def explore(
        data: Data, work: Scratch, tally: Tally, stack: Array, height: int, budget: int
    ) -> int:
        """Work on `height` nodes, last first, until `budget` is spent. Return the new height."""
        sources  # noqa: B018
        set_cutoff(data, tally)
        while height > 0 and tally.counts[WORK] < budget and height + WIDTH + 2 < len(stack):
            height += _visit(data, work, tally, stack[height - 1 :], budget) - 1
        return height

    compiled = numba.njit(**OPTIONS)(explore)  # type: ignore[call-overload]
    # Numba falls back to the user's cache folder, and refuses only if that is read-only as well.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def _digest() -> str:
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("kernel_*.py")), folder / "problem.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


explore = _compile(_digest())
