"""Batches of nodes of the search for two CVs, and the ways to divide them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from idaes_soc.local.arrays import Array
from idaes_soc.structure.pattern import Mask
from idaes_soc.structure.problem import Indices


@dataclass
class Nodes:
    """Boxes `middle` ± `radius`, with choices between `chosen` and `possible`."""

    middle: Array
    radius: Array
    chosen: Mask
    possible: Mask
    weights: Array
    bound: Array

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, index: Mask | Indices) -> Nodes:
        return Nodes(*(part[index] for part in vars(self).values()))


def joined(batches: list[Nodes]) -> Nodes:
    """The batches as one."""
    return Nodes(*map(np.concatenate, zip(*(vars(b).values() for b in batches), strict=True)))


def halves(nodes: Nodes, angle: Indices) -> list[Nodes]:
    """The two halves of each box along its `angle`."""
    shift = 0.5 * nodes.radius * (angle[:, None] == np.arange(2))
    radius = nodes.radius - shift
    return [replace(nodes, middle=nodes.middle + s * shift, radius=radius) for s in (-1, 1)]


def decisions(nodes: Nodes, merit: Array) -> list[Nodes]:
    """Each node with and without its most doubtful measurement.

    A node that has none left goes on once: its twin is made impossible.
    """
    free = nodes.possible & ~nodes.chosen
    doubt = (nodes.weights * (1 - nodes.weights) + 1e-3 * nodes.weights) * merit
    pick = free & (np.where(free, doubt, -np.inf).argmax(axis=1)[:, None] == np.arange(len(free.T)))
    without = nodes.possible & ~pick & pick.any(axis=1, keepdims=True)
    return [replace(nodes, chosen=nodes.chosen | pick), replace(nodes, possible=without)]
