import pytest
from hypothesis import HealthCheck, settings

from pipeline.runtime.threads import one_thread

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with one_thread():
        yield
