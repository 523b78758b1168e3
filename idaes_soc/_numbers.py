"""Tests of numbers given as arguments."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np


def is_whole(value: object) -> bool:
    """Whether `value` is an integer of Python or NumPy, and no truth value."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, possibly infinite, and no truth value."""
    return (
        isinstance(value, (float, int, Real))
        and not isinstance(value, bool)
        and not math.isnan(value)
    )
