import os

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def compiled(monkeypatch):
    """Small problems take the compiled loops, in many pieces, on two threads."""
    from hilbertvi.spaces.compiled import loop, threads

    monkeypatch.setattr(loop, "WORTH_COMPILING", 0)
    monkeypatch.setattr(threads, "MIN_PIECE", 200)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


os.environ.setdefault("HILBERTVI_CHOLMOD", "0")  # the tests are of the default install, but for one
