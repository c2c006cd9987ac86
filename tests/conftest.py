import matplotlib as mpl
import pytest
from hypothesis import HealthCheck, settings

from moestat import SGMLMoE
from tests.support import survey
from tests.support.choices import model, trips

mpl.use("Agg")
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def data():
    return survey()


@pytest.fixture(scope="session")
def res():
    """A clean two-expert fit. Tests must not change it."""
    return SGMLMoE.from_formula("y ~ x + w + g", survey(), 2, gate="~ z + x").fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def long():
    return trips()


@pytest.fixture(scope="session")
def fitted(long):
    """With every kind of coefficient."""
    options = {"by_alternative": "~ income + time", "gate": "~ age", "reference": "car"}
    return model(long, "chosen ~ price", shared=["income"], **options).fit()
