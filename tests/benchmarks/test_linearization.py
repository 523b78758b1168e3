"""Exact linearisation against re-optimisation, and against the size of the flowsheet."""

import os
import statistics
import sys
import time
import tracemalloc

import pytest

import idaes_soc as soc
from idaes_soc.flowsheets import column_a
from tests import hda
from tests.plant.differences import central_reoptimization

pytestmark = pytest.mark.performance


def clock():
    """CPU time, with that of solver processes. Windows does not report theirs."""
    if sys.platform == "win32":
        return time.perf_counter()
    return time.process_time() + sum(os.times()[2:4])


def median_seconds(*tasks, rounds=5):
    """Each task's median time. They take turns, so that a busy spell slows them alike."""
    times = [[] for _ in tasks]
    for _ in range(rounds):
        for task, record in zip(tasks, times, strict=True):
            start = clock()
            task()
            record.append(clock() - start)
    return [statistics.median(record) for record in times]


def peak_bytes(task):
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_hda_is_linearised_ten_times_faster_than_it_is_reoptimised():
    study, local = hda.distillation_study(), hda.distillation()
    exact, central = median_seconds(study.linearize, lambda: central_reoptimization(study, local))
    print(f"\nHDA: exact {exact:.3f} s, re-optimised {central:.2f} s, ratio {central / exact:.1f}")
    assert central >= 10 * exact


def column(stages):
    return soc.Study(
        column_a.build(stages=stages),
        cost="fs.cost",
        inputs={"L": "fs.reflux[0]", "V": "fs.boilup[0]"},
        disturbances={
            "F": ("fs.feed.flow_mol[0]", 0.2),
            "zF": ("fs.feed.mole_frac_comp[0,light]", 0.1),
            "qF": ("fs.feed.liquid_fraction[0]", 0.1),
        },
        measurements={"T{}": ("fs.stage[*].temperature[0]", 0.5)},
    )


def test_ten_times_the_stages_take_at_most_fifteen_times_the_time_and_memory():
    small, large = column(41), column(410)
    times = median_seconds(small.linearize, large.linearize)
    peaks = peak_bytes(small.linearize), peak_bytes(large.linearize)
    print(
        f"\nColumn A, 41 and 410 stages: {times[0]:.3f} s and {times[1]:.3f} s, "
        f"ratio {times[1] / times[0]:.1f}; traced memory {peaks[0] / 1e6:.1f} MB and "
        f"{peaks[1] / 1e6:.1f} MB, ratio {peaks[1] / peaks[0]:.1f}"
    )
    assert times[1] <= 15 * times[0]
    assert peaks[1] <= 15 * peaks[0]
