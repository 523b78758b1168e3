"""Models to save, and a way to tell that they came back."""

import numpy as np
import pytest

import idaes_soc as soc
from idaes_soc.formats.local_json import to_document

SMALL = soc.LocalModel(
    Gy=[[1.5, -2.25], [0.5, 1234.5], [3, 0]],
    Gyd=[[0.25, 1], [2, -0.125], [7, 8]],
    Juu=[[2, 0.5], [0.5, 3]],
    Jud=[[1, 2.5], [-3, 4]],
    Wd=[0.25, 8],
    Wn=[1.285, 0.1, 0.5],
    inputs=["L", "V"],
    disturbances=["F", "zF"],
    measurements=["T°1", "P2", "F3"],
)

RICH = SMALL.replace(
    description="Every optional key",
    cost=0.0,
    maximize=True,
    variables={"P2": soc.Variable(value=51.4, unit="kPa", kind="pressure", owner="a", path="fs.P")},
    active_constraints=[
        soc.ActiveConstraint(
            name="X2", multiplier=2.5, side="lower", bound=35.5, error=0.1, multiplier_gain=(1, 2)
        )
    ],
    limits=[soc.Limit(name="P2", side="upper", bound=80, value=51.4, Gu=(1, 2), Gd=(3, 4))],
    graph=soc.UnitGraph(("a", "b"), (soc.Stream("s", "a", "b"),)),
    sections={"top": ["T*", "L"], "bottom": ["b", "V"]},
    primary=soc.Outputs(["xD"], [[1, 2]], [[3, 4]], 100),
    states=soc.Outputs(["x1", "x2"], np.eye(2), np.ones((2, 2)), [1, 2]),
    holdable=["F3"],
    open_loop=soc.OpenLoop(["L", "V", "P"], [[1, 2, 3]], np.ones((3, 3))),
    warnings=["X2 is weakly active."],
)


def assert_same(found, expected):
    assert to_document(found) == to_document(expected)


def assert_same_by_name(found, expected):
    y, u, d = (
        [getattr(found, axis).index(name) for name in getattr(expected, axis)]
        for axis in ("measurements", "inputs", "disturbances")
    )
    axes = {"Gy": (y, u), "Gyd": (y, d), "Juu": (u, u), "Jud": (u, d), "Wd": (d,), "Wn": (y,)}
    for key, index in axes.items():
        assert getattr(found, key)[np.ix_(*index)] == pytest.approx(getattr(expected, key)), key
