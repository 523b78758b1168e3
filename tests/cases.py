"""Local models that many tests share."""

import functools

import numpy as np

import idaes_soc as soc


@functools.cache
def bundled(name):
    """The local model of a bundled study."""
    return soc.load_study(name).linearize()


def published_evaporator():
    """The evaporator rounded to three decimals, as the literature has it."""
    exact = bundled("evaporator")
    return exact.replace(**{k: getattr(exact, k).round(3) for k in ("Gy", "Gyd", "Juu", "Jud")})


def toy():
    return soc.LocalModel(
        Gy=[[11, 10], [10, 9], [1, 0], [0, 1]],
        Gyd=[[10], [10], [0], [0]],
        Juu=[[244, 222], [222, 202]],
        Jud=[[198], [180]],
        Wd=1,
        Wn=0.01,
    )


def random_model(seed, ny=9, nu=2, nd=3, awkward=False):
    """A seeded model; `awkward` adds a duplicated, a dead and badly scaled measurements."""
    rng = np.random.default_rng(seed)
    Gy, Gyd = rng.normal(size=(ny, nu)), rng.normal(size=(ny, nd))
    Wn, root = rng.uniform(0.05, 1, ny), rng.normal(size=(nu, nu))
    if awkward:
        Gy[1], Gyd[1], Wn[1] = Gy[0], Gyd[0], Wn[0]
        Gy[2], Gyd[2] = 0, 0
        scale = 10.0 ** rng.integers(-6, 7, ny)
        Gy, Gyd, Wn = Gy * scale[:, None], Gyd * scale[:, None], Wn * scale
    return soc.LocalModel(
        Gy=Gy,
        Gyd=Gyd,
        Juu=root @ root.T + 0.1 * np.eye(nu),
        Jud=rng.normal(size=(nu, nd)),
        Wd=rng.uniform(0.2, 2, nd),
        Wn=Wn,
    )
