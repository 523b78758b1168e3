import itertools

import numpy as np
import pandas as pd
import pytest

import idaes_soc as soc
from idaes_soc.validation.scenarios import build_scenarios

pytestmark = pytest.mark.unit


def local_model(Wd=(1, 2)):
    names = [f"d{k + 1}" for k in range(len(Wd))]
    variables = {
        name: soc.Variable(value=10.0 * (k + 1), path=f"fs.{name}[0]")
        for k, name in enumerate(names)
    }
    F = np.ones((2, len(Wd)))
    return soc.LocalModel(Gy=[[1], [2]], F=F, Wd=Wd, Wn=[0.1, 3], variables=variables)


def test_one_at_a_time_is_the_default_and_skips_what_does_not_move():
    cases = build_scenarios(local_model((1, 0, 2)), None)
    assert cases.values.tolist() == [[9, 20, 30], [11, 20, 30], [10, 20, 28], [10, 20, 32]]
    assert cases.labels == ["d1 = 9", "d1 = 11", "d3 = 28", "d3 = 32"]
    assert not cases.noise(local_model(), ["y1"]).any()
    assert build_scenarios(local_model((0,)), None).labels == ["nominal"]


def test_corners():
    values = build_scenarios(local_model(), "corners").values
    assert set(map(tuple, values)) == set(itertools.product((9, 11), (18, 22)))
    with pytest.raises(soc.InputError, match="8192 corners"):
        build_scenarios(local_model([1] * 13), "corners")


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_fills_the_range_evenly(seed):
    local = local_model()
    cases = build_scenarios(local, "sobol", 32, seed)
    scaled = np.c_[(cases.values - [10, 20]) / local.Wd, cases.noise(local, None) / local.Wn]
    assert (np.arange(32) == np.sort(np.floor(16 * (scaled + 1)), axis=0).T).all()


def test_a_sample_follows_its_seed_and_a_sensor_reads_the_same_in_every_design():
    local = local_model()
    first, again, other = (build_scenarios(local, None, 5, seed) for seed in (1, 1, 2))
    assert first.values.shape == (5, 2)
    assert (first.values == again.values).all()
    assert (first.values != other.values).all()
    assert (first.noise(local, ["y1", "y2"])[:, 1:] == again.noise(local, ["y2"])).all()
    assert (first.noise(local, ["y2"]) != other.noise(local, ["y2"])).all()


@pytest.mark.parametrize(
    "given",
    [
        [{"d2": 5}],
        {"d2": np.float32(5)},
        [{"fs.d2[0]": 5}],
        {"d2 = 5": {"d2": 5}},
        pd.DataFrame({"d2": [5]}),
        iter([{"d2": 5}]),
    ],
)
def test_listed_values_are_absolute(given):
    cases = build_scenarios(local_model(), given)
    assert (cases.labels, cases.values.tolist()) == (["d2 = 5"], [[10, 5]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("corner",), "Did you mean 'corners'"),
        (([{"D1": 1}],), "Did you mean 'd1'"),
        (([{"d1": float("nan")}],), "as a number"),
        (([{"d1": "5%"}],), "as a number"),
        (([[1, 2]],), "is no dict"),
        (([],), "empty"),
        ((20,), "list of dicts"),
        (("corners", 5), "size of a Sobol sample"),
        (("sobol", 0), "samples must be"),
        (("sobol", 10**7), "past the limit"),
        (("sobol", 4, -1), "seed must be"),
    ],
)
def test_bad_scenarios(arguments, message):
    with pytest.raises(soc.InputError, match=message):
        build_scenarios(local_model(), *arguments)
