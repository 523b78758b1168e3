import pytest

from tests import cases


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
