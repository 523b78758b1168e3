"""The data of the compiled search, and interchangeable candidates."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, null_space

from idaes_soc.local.arrays import Array
from idaes_soc.local.conditioning import nonzero
from idaes_soc.selection.allowed import Allowed, Mask, Subset
from idaes_soc.selection.kernel_data import IN, OUT, Data
from idaes_soc.selection.problem import Index, Problem

TUNE = np.array([8, 2, 3, 0.3, 6, 0, 1e5, 1e4, 0.5, 0.3, 0.999, 1, 0, 1.0, 0, 0, 0, 0, 0, 0])


def _twins(gains: Array, exact: Mask, allowed: Allowed) -> tuple[Index, Index]:
    """Chains of free candidates that agree, up to sign, in their gains and their restrictions."""
    ny, p = gains.shape
    first, following = np.arange(ny), np.full(ny, -1)
    keys = np.abs(gains) @ np.sqrt(np.arange(2.0, p + 2))
    order = keys.argsort(kind="stable")
    ranked = keys[order]
    close = ranked[1:] <= ranked[:-1] * (1 + 1e-13)
    if not close.any():
        return first, following
    for run in np.split(order, np.flatnonzero(~close) + 1):
        run = np.sort(run[allowed.pool[run] & ~allowed.required[run]])
        while len(run) > 1:
            rows, head = gains[run], run[0]
            apart = np.minimum(np.abs(rows - rows[0]).max(axis=1), np.abs(rows + rows[0]).max(axis=1))
            same = (apart <= 1e-15 * keys[head]) & (exact[run] == exact[head])
            same &= (allowed.A[:, run] == allowed.A[:, [head]]).all(axis=0)
            chain, run = run[same], run[~same]
            first[chain], following[chain[:-1]] = head, chain[1:]
    return first, following


def equivalents(data: Data, subset: Subset) -> Iterator[Subset]:
    """`subset`, and the subsets that differ from it by interchangeable candidates only."""
    counts = list(Counter(data.first_twin[list(subset)].tolist()).items())
    alone = [head for head, _ in counts if data.next_twin[head] < 0]
    shared = [(head, count) for head, count in counts if data.next_twin[head] >= 0]

    def extend(chosen: list[int], depth: int) -> Iterator[Subset]:
        if depth == len(shared):
            yield tuple(sorted(chosen))
            return
        head, count = shared[depth]
        for part in itertools.combinations(np.flatnonzero(data.first_twin == head).tolist(), count):
            yield from extend([*chosen, *part], depth + 1)

    return extend(alone, 0)


def prepare(problem: Problem, allowed: Allowed, n: int, top: int) -> Data:
    """The data for `top` subsets of size `n`. The pool must see every input."""
    gains, exact, L, nu, spectral = problem
    (ny, p), k = gains.shape, len(L)
    sizes = np.sqrt(np.einsum("ip,ip->i", gains, gains))
    noisy = np.sort(sizes[~exact & (sizes > 0)])
    usual = max(noisy[len(noisy) // 2], 1.0) if len(noisy) else 1.0
    sharp = exact | (sizes > 1e6 * usual)
    white = np.concatenate([gains, np.eye(p - nu, p, nu), L])
    any_sharp = sharp.any()
    if any_sharp:
        white[:ny][sharp] *= (usual / sizes[sharp])[:, None]
    root = lapack.dgeqrf(white[:-k])[0][:p]
    white = np.ascontiguousarray(lapack.dtrtrs(root, white.T, trans=1)[0].T)
    scale = float(np.vdot(white[-k:], white[-k:]))
    if any_sharp:
        white[:ny][sharp] /= nonzero(np.linalg.norm(white[:ny][sharp], axis=1))[:, None]

    vague = L
    if np.count_nonzero(L[:, :nu].any(axis=1)) < nu:
        unseen = null_space(L[:, :nu]).T
        unseen = np.concatenate([unseen, np.zeros((len(unseen), p - nu))], axis=1)
        spread = np.linalg.norm(lapack.dtrtrs(root, unseen.T, trans=1)[0])
        vague = np.concatenate([L, 1e-3 * np.sqrt(scale) / spread * unseen])
    return Data(
        np.ascontiguousarray(gains), exact, np.ascontiguousarray(L), nu, spectral, n, top,
        1e-22 * scale if exact.any() else 0.0, np.ascontiguousarray(vague), white, sharp,
        allowed.A, allowed.low, allowed.high, allowed.A.argsort(axis=1, kind="stable"),
        *_twins(gains, exact, allowed), TUNE,
    )  # fmt: skip


def root_node(data: Data, allowed: Allowed) -> Array:
    """The node that holds every allowed subset."""
    ny, k = len(data.gains), len(data.L) if data.spectral else 0
    node = np.zeros(ny + 1 + len(data.A) + k * k)
    node[:ny][~allowed.pool] = OUT
    node[:ny][allowed.required] = IN
    if k:
        node[-k * k :: k + 1] = 1 / k
    return node
