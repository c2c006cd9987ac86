import pytest

from tests.choice.support import model, trips


@pytest.fixture(scope="package")
def long():
    return trips()


@pytest.fixture(scope="package")
def fitted(long):
    """With every kind of coefficient."""
    options = {"by_alternative": "~ income + time", "gate": "~ age", "reference": "car"}
    return model(long, "chosen ~ price", shared=["income"], **options).fit()
