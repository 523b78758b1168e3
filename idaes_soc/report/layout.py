"""Where to draw each unit of a flowsheet."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from statistics import fmean

import networkx as nx
import numpy as np

from idaes_soc.local.sections import hops

Point = tuple[float, float]


def split_index(unit: str) -> tuple[str, int] | None:
    """``("column.stage", 3)`` for ``column.stage[3]``."""
    match = re.fullmatch(r"(.*)\[(\d+)\]", unit)
    return (match[1], int(match[2])) if match else None


def _run_name(stem: str, numbers: list[int]) -> str:
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in groups]
    return f"{stem}[{', '.join(f'{r[0]}..{r[-1]}' if r[1:] else str(r[0]) for r in runs)}]"


def collapsed(
    graph: nx.MultiDiGraph, kept: Collection[str], group: Mapping[str, str]
) -> tuple[nx.DiGraph, dict[str, str]]:
    """Merge each connected run of indexed units of one group into one node, apart from `kept`.

    Returns the smaller graph, and the node that each unit went into.
    """
    indexed = {u: parts for u in graph if u not in kept and (parts := split_index(u))}
    alike = nx.Graph(
        (a, b)
        for a, b in graph.edges()
        if a in indexed
        and b in indexed
        and (indexed[a][0], group.get(a)) == (indexed[b][0], group.get(b))
    )
    node_of = {unit: unit for unit in graph}
    for run in nx.connected_components(alike):
        name = _run_name(indexed[min(run)][0], [indexed[unit][1] for unit in run])
        node_of.update(dict.fromkeys(run, name))
    small = nx.DiGraph()
    small.add_nodes_from(node_of.values())
    small.add_edges_from((node_of[a], node_of[b]) for a, b in graph.edges())
    small.remove_edges_from(list(nx.selfloop_edges(small)))
    return small, node_of


def positions(graph: nx.DiGraph, entries: Collection[str | None]) -> dict[str, tuple[float, int]]:
    """A column and a row for each node: rows follow the flow, and a node sits under its sources.

    Where every node has a source, the flow starts at one of `entries`.
    """
    row: dict[str, int] = {}
    while left := [node for node in graph if node not in row]:
        feeds = [node for node in left if graph.in_degree(node) == 0]
        feeds = feeds or [max(left, key=lambda node: node in entries)]
        row = hops(graph, feeds) | row
    place: dict[str, tuple[float, int]] = {}

    def wanted(node: str) -> float:
        above = [place[n][0] for n in graph.predecessors(node) if n in place]
        return fmean(above) if above else 0.0

    for level in range(max(row.values(), default=-1) + 1):
        nodes = sorted((node for node in graph if row[node] == level), key=wanted)
        targets = [wanted(node) for node in nodes]
        columns = list(itertools.accumulate(targets, lambda last, x: max(x, last + 1)))
        shift = fmean(targets) - fmean(columns)
        place.update({n: (x + shift, level) for n, x in zip(nodes, columns, strict=True)})
    return place


def clear_bend(start: Point, end: Point, boxes: list[tuple[Point, Point]], span: Point) -> float:
    """The ``arc3`` bend with which an arrow crosses the least of `boxes` (centre and size).

    The vertical axis points down, and the arrow must stay within the horizontal `span`.
    """
    first, last = np.array(start), np.array(end)
    t = np.linspace(0, 1, 40)[:, None]
    sideways = (last - first)[::-1] * [-1, 1]

    def crossings(bend: float) -> int:
        curve = (1 - t) * first + t * last + 2 * t * (1 - t) * bend * sideways
        hits = sum((abs(curve - c) < np.add(s, 0.1) / 2).all(axis=1).sum() for c, s in boxes)
        return int(hits + 10 * ((curve[:, 0] < span[0]) | (curve[:, 0] > span[1])).sum())

    return min((sign * k / 10 for k in range(10) for sign in (1, -1)), key=crossings)
