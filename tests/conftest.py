import os

import pytest

from tests import cases


def pytest_configure(config):
    # Workers inherit this. Each has one core, where more BLAS threads only get in the way.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def toy():
    return cases.toy()


@pytest.fixture(scope="session")
def evaporator():
    return cases.bundled("evaporator")


@pytest.fixture(scope="session")
def published_evaporator():
    return cases.published_evaporator()


@pytest.fixture(scope="session")
def column_a():
    return cases.bundled("column-a")


@pytest.fixture(scope="session")
def kaibel():
    return cases.bundled("kaibel")
