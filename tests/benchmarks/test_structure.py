"""The structured solvers on column A and the Kaibel column."""

import statistics
import time

import pytest

import idaes_soc as soc

pytestmark = pytest.mark.performance


def timed(task, *arguments, **options):
    """The result and the wall time. CPU time would count BLAS threads that only wait."""
    start = time.perf_counter()
    return task(*arguments, **options), time.perf_counter() - start


@pytest.mark.parametrize("structure", ["disjoint", "triangular"])
def test_the_default_is_twenty_times_faster_than_the_lmi_iteration(column_a, structure):
    designs, seconds = {}, {"descent": [], "lmi": []}
    for seed in range(11):
        for method, record in seconds.items():
            designs[method], spent = timed(
                soc.combine, column_a, structure=structure, method=method, seed=seed
            )
            record.append(spent)
        assert designs["descent"].average_loss <= designs["lmi"].average_loss * (1 + 1e-9)
    default, lmi = map(statistics.median, seconds.values())
    print(f"\n{structure}: default {default * 1e3:.1f} ms with its proof, LMI {lmi * 1e3:.0f} ms")
    print(f"ratio {lmi / default:.1f}, loss {designs['descent'].average_loss:.6f}")
    assert lmi >= 20 * default


@pytest.mark.parametrize("structure", ["disjoint", "triangular"])
def test_the_joint_search_proves_every_size_of_column_a(column_a, structure):
    soc.select(column_a, 10)  # compiles the full-H search
    runs = [timed(soc.select, column_a, n, structure=structure) for n in range(2, 42)]
    seconds, losses = [spent for _, spent in runs], [found[0].average_loss for found, _ in runs]
    print(f"\n{structure}: n = 2 to 41 in {sum(seconds):.1f} s, the slowest {max(seconds):.2f} s")
    assert all(found[0].optimal for found, _ in runs)
    assert losses == sorted(losses, reverse=True)
    assert sum(seconds) < 60


def test_seeds_agree_on_the_kaibel_column(kaibel):
    runs = [timed(soc.select, kaibel, 8, structure="disjoint", seed=seed) for seed in range(3)]
    for (best,), spent in runs:
        print(f"\nloss {best.average_loss:.6g}, bound {best.lower_bound:.6g}, {spent:.1f} s")
    assert len({found[0].measurements for found, _ in runs}) == 1
