"""Compiled: the convex relaxation of a node, in which each candidate has a weight from 0 to 1.

For any X, and with g_i = ‖a_iᵀ X‖² for every measurement and every row of the prior,

    tr(L P(S) Lᵀ) ≥ tr(L X)² / Σ_{i in S or the prior} g_i.

The largest sum that the node allows therefore gives a bound, whatever X is. It is tightest for
X = P(w) Lᵀ at the best weights w, which exchanges of weight between two candidates approach. Linear
rows enter by multipliers. The largest eigenvalue is at least tr(Z L P Lᵀ) for any Z ≥ 0 of trace
one, so there L is replaced by Z^½ L, and Z is moved towards the worst directions.
"""

from __future__ import annotations

import math

from idaes_soc.local.arrays import Array
from idaes_soc.local.conditioning import RANK_TOLERANCE
from idaes_soc.selection.kernel_data import IN, OUT, WORK, Data, Scratch, Tally, kernel
from idaes_soc.selection.kernel_exact import add, dot, place
from idaes_soc.selection.kernel_rows import copy, leading

# Lines of `Scratch.vectors`. MERIT is g less the multipliers' part; all are by free position.
WEIGHT, MERIT, LEVERAGE, _G, _KA, _KB, _WA, _PA, _PB, _PRICE, _SUM, _SHIFT = range(12)


@kernel
def cholesky(M: Array, size: int) -> float:
    """Factor in the lower triangle, lifting tiny pivots. The least pivot relative to its entry."""
    least = 1.0
    for i in range(size):
        for j in range(i):
            M[i, j] = (M[i, j] - dot(M[i], M[j], j)) / M[j, j]
        entry = max(M[i, i], 1e-30)
        pivot = M[i, i] - dot(M[i], M[i], i)
        least = min(least, pivot / entry)
        M[i, i] = math.sqrt(max(pivot, 1e-14 * entry))
    return least


@kernel
def forward(M: Array, size: int, table: Array, count: int) -> None:
    """Solve with the lower triangle of `M`, for `count` columns of `table`."""
    for i in range(size):
        line = table[i]
        for j in range(i):
            add(line, -M[i, j], table[j], count)
        scale = 1 / M[i, i]
        for t in range(count):
            line[t] *= scale


@kernel
def _gather(data: Data, work: Scratch, node: Array, c: int) -> int:
    """Tabulate the free rows, the fixed rows and L. Where L starts, or -1 if there is no bound."""
    (ny, p), table, free = data.gains.shape, work.table, work.lists[0]
    rows, total = c, c
    for t in range(c):
        place(table, t, data.white[free[t]], 1.0)
    for i in range(len(data.white)):
        if i >= ny or (node[i] == IN and not data.sharp[i]):
            place(table, total, data.white[i], 1.0)
            total += 1
    rows = total - len(data.L)
    end = total
    for i in range(ny):
        if node[i] == IN and data.sharp[i]:
            place(table, end, data.white[i], 1.0)
            end += 1
    # X must be orthogonal to each exact row. That row's direction is projected out of all others,
    # and it then stands in as a unit row, which keeps the information matrix regular.
    unit, parts = work.vectors[_PA], work.vectors[_KA]
    ranked = total
    for s in range(total, end):
        for j in range(p):
            unit[j] = table[j, s]
        size = math.sqrt(dot(unit, unit, p))
        if size > RANK_TOLERANCE:
            for j in range(p):
                unit[j] /= size
            _combine(parts, unit, table, p, end)
            for j in range(p):
                add(table[j], -unit[j], parts, end)
            place(table, ranked, unit[:p], 1.0)
            ranked += 1
    for t in range(c):
        if data.sharp[free[t]]:
            for j in range(p):
                if abs(table[j, t]) > 1e-2 * RANK_TOLERANCE or not data.exact[free[t]]:
                    return -1
    base = work.squares[0]
    for i in range(p):
        for j in range(i + 1):
            base[i, j] = dot(table[i, c:], table[j, c:], rows - c)
            base[i, j] += dot(table[i, total:], table[j, total:], ranked - total)
    return rows


@kernel
def _combine(target: Array, factors: Array, table: Array, lines: int, count: int) -> None:
    """A linear combination of the first `lines` of `table`."""
    for t in range(count):
        target[t] = 0.0
    for j in range(lines):
        add(target, factors[j], table[j], count)


@kernel
def _price_rows(data: Data, work: Scratch, node: Array, c: int, stiffness: float) -> float:
    """Set the merits from the multipliers of an augmented Lagrangian; return their constant."""
    ny, v, free = len(data.gains), work.vectors, work.lists[0]
    copy(v[MERIT], v[_G], c)
    constant = 0.0
    for row in range(len(data.A)):
        shifted = v[_SUM, row] + node[ny + 1 + row] / stiffness
        side = min(max(shifted, data.low[row]), data.high[row])
        price = v[_PRICE, row] = stiffness * (shifted - side)
        constant += price * (side - v[_SHIFT, row])
        for t in range(c):
            v[MERIT, t] -= price * data.A[row, free[t]]
    return constant


# Moving weight t from b to a lowers the value by (A t - B t²) / (1 + C t - D t²), whose
# coefficients come from K = aᵀ P b and W = aᵀ P Lᵀ L P b. The table holds the rows whitened at the
# last factorisation, P is in those coordinates, and Y holds L P a for every candidate.
@kernel
def _exchange(data: Data, work: Scratch, c: int, stiffness: float) -> float:
    """Make the best exchange for the candidate of most merit. The fall of the value, or NaN."""
    (k, p), v, free = data.L.shape, work.vectors, work.lists[0]
    w, merit, K, g = v[WEIGHT], v[MERIT], v[LEVERAGE], v[_G]
    table, Y, P = work.passengers, work.passengers[p:], work.squares[2]
    Ka, Kb, Wa, Pa, Pb, column = v[_KA], v[_KB], v[_WA], v[_PA], v[_PB], v[12]
    a, best = -1, -math.inf
    for t in range(c):
        if merit[t] > best and w[t] < 1:
            a, best = t, merit[t]
    if a < 0:
        return math.nan
    for j in range(p + k):
        column[j] = table[j, a]
    for j in range(p):
        Pa[j] = dot(P[j], column, p)
    _combine(Ka, Pa, table, p, c)
    _combine(Wa, column[p:], Y, k, c)
    b, best, bend = -1, 0.0, 0.0
    for t in range(c):
        if w[t] > 0 and merit[t] < merit[a]:
            penalty = 0.0
            for row in range(len(data.A)):
                if v[_PRICE, row] != 0:
                    penalty += stiffness * (data.A[row, free[a]] - data.A[row, free[t]]) ** 2
            slope = merit[a] - merit[t]
            curve = max(2 * (g[a] * K[a] + g[t] * K[t] - 2 * Wa[t] * Ka[t]) + penalty, 1e-300)
            step = min(slope / curve, w[t], 1 - w[a])
            if step * (slope - 0.5 * curve * step) > best:
                b, best, bend = t, step * (slope - 0.5 * curve * step), penalty
    if b < 0:
        return math.nan
    A, B = g[a] - g[b], g[a] * K[b] + g[b] * K[a] - 2 * Wa[b] * Ka[b]
    C, D = K[a] - K[b], K[a] * K[b] - Ka[b] ** 2
    step = min(w[b], 1 - w[a])
    if len(data.A):
        low, trial, toll = 0.0, step, A - merit[a] + merit[b]
        for _ in range(24):
            slope = A - 2 * B * trial + (A * D - B * C) * trial * trial
            if slope > (toll + bend * trial) * (1 + C * trial - D * trial * trial) ** 2:
                low = trial
            else:
                step = trial
            trial = (low + step) / 2
            if step - low < 0.02 * step:
                break
        step = low
    else:
        root = B + math.sqrt(max(B * B - A * (A * D - B * C), 0.0))
        if root * step > A:
            step = A / root
    if not 1 + C * step - D * step * step > 1e-6:
        step /= 2
    if not step > 0:
        return math.nan
    w[a] = 1.0 if step == 1 - w[a] else w[a] + step
    w[b] -= step
    for row in range(len(data.A)):
        v[_SUM, row] += step * (data.A[row, free[a]] - data.A[row, free[b]])

    for j in range(p):
        column[j] = table[j, b]
    for j in range(p):
        Pb[j] = dot(P[j], column, p)
    _combine(Kb, Pb, table, p, c)
    up = step / (1 + step * K[a])
    add(Pb, -up * Ka[b], Pa, p)
    add(Kb, -up * Ka[b], Ka, c)
    down = step / (1 - step * Kb[b])
    for j in range(p):
        add(P[j], -up * Pa[j], Pa, p)
        add(P[j], down * Pb[j], Pb, p)
    for t in range(c):
        K[t] += down * Kb[t] * Kb[t] - up * Ka[t] * Ka[t]
        g[t] = 0.0
    for j in range(k):
        line = Y[j]
        first = -up * line[a]
        second = down * (line[b] + first * Ka[b])
        for t in range(c):
            line[t] += first * Ka[t] + second * Kb[t]
            g[t] += line[t] * line[t]
    return (A * step - B * step * step) / (1 + C * step - D * step * step)


@kernel
def _turn(data: Data, work: Scratch, node: Array, rows: int, rate: float) -> float:
    """Move Z to ``E Z E`` with E = I + rate Q / ‖Q‖, and factor it. An upper limit of λmax(Q)."""
    k, p = data.L.shape
    Z, table = node[len(data.gains) + 1 + len(data.A) :], work.passengers
    Q, R, half = work.squares[3], work.squares[4], work.squares[5]
    for a in range(k):
        for b in range(a + 1):
            total = 0.0
            for j in range(p):
                total += table[j, rows + a] * table[j, rows + b]
            Q[a, b] = Q[b, a] = total
    size = 0.0
    for a in range(k):
        for b in range(k):
            size += dot(Q[a], Q[b], k) ** 2
    size = math.sqrt(math.sqrt(size)) + 1e-300
    for a in range(k):
        for b in range(k):
            Q[a, b] = rate * Q[a, b] / size + (a == b)
    for a in range(k):
        for b in range(k):
            half[a, b] = dot(Q[a], Z[b * k :], k)
    trace = 0.0
    for a in range(k):
        trace += dot(half[a], Q[a], k)
    for a in range(k):
        for b in range(a + 1):
            entry = dot(half[a], Q[b], k) / trace + 1e-12 * (a == b)
            R[a, b] = Z[a * k + b] = Z[b * k + a] = entry
    cholesky(R, k)
    return size


@kernel
def _certify(data: Data, work: Scratch, rows: int, c: int) -> tuple[float, float]:
    """Form X and from it Y, g and the leverages. Return tr(L X) and the sum of g on fixed rows."""
    (k, p), v = data.L.shape, work.vectors
    table, whitened, M, R = work.table, work.passengers, work.squares[1], work.squares[4]
    x, target, g, K = v[_PA], v[_PB], v[_G], v[LEVERAGE]
    for t in range(c):
        g[t] = K[t] = 0.0
    for j in range(p):
        line = whitened[j]
        for t in range(c):
            K[t] += line[t] * line[t]
        for i in range(p):
            work.squares[2, j, i] = i == j
    value = fixed = trace = 0.0
    for a in range(k):
        for j in range(p):
            x[j] = target[j] = 0.0
        for b in range(a, k if data.spectral else a + 1):
            share = R[b, a] if data.spectral else 1.0
            trace += share * share
            for j in range(p):
                x[j] += share * whitened[j, rows + b]
                target[j] += share * table[j, rows + b]
        for j in range(p - 1, -1, -1):
            x[j] /= M[j, j]
            add(x, -x[j], M[j], j)
        value += dot(x, target, p)
        line = whitened[p + a]
        _combine(line, x, table, p, rows)
        for t in range(c):
            g[t] += line[t] * line[t]
        fixed += dot(line[c:], line[c:], rows - c)
    return value / math.sqrt(trace) if data.spectral else value, fixed


@kernel
def relax(
    data: Data, work: Scratch, tally: Tally, node: Array, c: int, m: int
) -> tuple[float, float]:
    """Raise the node's bound, and fix the candidates that it decides.

    Returns the relaxed value, or -1 if an exact candidate is still free, and the sum of merits
    that `m` picks must exceed.
    """
    (ny, p), k, v = data.gains.shape, len(data.L), work.vectors
    free, order, w, merit, M = work.lists[0], work.lists[1], v[WEIGHT], v[MERIT], work.squares[1]
    rows = _gather(data, work, node, c)
    if rows < 0:
        return -1.0, -math.inf
    total = 0.0
    for t in range(c):
        total += node[free[t]]
    for t in range(c):
        old = node[free[t]]
        w[t] = old * m / total if total >= m else old + (1 - old) * (m - total) / (c - total)
        # Missing weight goes first to the candidates that have some, which keeps the rest at zero.
        if total < m and total > data.tune[9] * m:
            w[t] = min(1.0, old * m / total)
    total = m
    for t in range(c):
        total -= w[t]
    for t in range(2 * c):
        if total > 1e-12 and (t >= c or w[t] > 0):
            step = min(total, 1 - w[t % c])
            w[t % c] += step
            total -= step
    for row in range(len(data.A)):
        v[_SHIFT, row] = 0.0
        for i in range(ny):
            v[_SHIFT, row] += data.A[row, i] * (node[i] == IN)
        v[_SUM, row] = v[_SHIFT, row]
        for t in range(c):
            v[_SUM, row] += data.A[row, free[t]] * w[t]

    cutoff, value, most, needed = tally.cutoff[1], 0.0, 0.0, -math.inf
    rounds = int(data.tune[0] if node[ny] > 0 else 60)
    for attempt in range(rounds):
        tally.counts[WORK] += 500 + p * (p + k) * (rows + 24) // 2
        for i in range(p):
            line, scaled = work.table[i], v[_KA]
            for t in range(c):
                scaled[t] = w[t] * line[t]
            for j in range(i + 1):
                M[i, j] = work.squares[0, i, j] + dot(scaled, work.table[j], c)
            M[i, i] += 1e-12
            copy(work.passengers[i], line, rows + k)
        cholesky(M, p)
        forward(M, p, work.passengers, rows + k)
        ceiling = _turn(data, work, node, rows, data.tune[1] * (attempt > 0)) if data.spectral else 0.0
        value, fixed = _certify(data, work, rows, c)
        if not 0 < value < math.inf:
            return -1.0, -math.inf
        stiffness = data.tune[2] * min(value, cutoff) / data.n
        fixed += _price_rows(data, work, node, c, stiffness)
        leading(merit, c, m + 1, order)
        most, size = 0.0, abs(fixed)
        for t in range(m):
            most += merit[order[t]]
            size += abs(merit[order[t]])
        fixed += 1e-12 * size
        bound = value * value / (fixed + most) if fixed + most > 0 else math.inf
        node[ny] = max(node[ny], bound)
        needed = value * value / cutoff - fixed
        violation = 0.0
        for row in range(len(data.A)):
            violation += abs(v[_PRICE, row] - node[ny + 1 + row]) / stiffness
        reach = max(value, ceiling)
        settled = reach - bound < data.tune[3] * (min(cutoff, 1.1 * reach + (cutoff if cutoff < math.inf else 0.0)) - reach)
        if node[ny] >= cutoff or (settled and violation < 0.1) or attempt == rounds - 1:
            break
        for _ in range(int(data.tune[4]) + m):
            tally.counts[WORK] += 100 + (p + k) * (c + 24) // 2 + 2 * c * len(data.A)
            if math.isnan(_exchange(data, work, c, stiffness)):
                break
            _price_rows(data, work, node, c, stiffness)
        copy(node[ny + 1 :], v[_PRICE], len(data.A))

    for t in range(c):
        node[free[t]] = w[t]
        if merit[order[m - 1]] - merit[t] >= most - needed:
            node[free[t]] = OUT
        elif merit[t] - merit[order[m]] >= most - needed:
            node[free[t]] = IN
    return value, needed
