import pytest
from experiments.population.models import GROUPS


@pytest.fixture(scope="session")
def groups():
    """Forty means with four values each."""
    return GROUPS.study(0, 40)


@pytest.fixture(scope="session")
def fitted(groups, device):
    return GROUPS.fit(groups, device=device)
