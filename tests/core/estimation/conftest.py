import pytest

from gkcm.core.estimation import changes, correction, kalman, motion, plane, products
from gkcm.core.estimation.sensors import bearing, echo, fix, range


@pytest.fixture
def uncompiled(monkeypatch):
    """Only kernels can call a compiled subroutine, so this puts the Python functions in their place."""
    for module in (changes, correction, kalman, motion, plane, products, bearing, echo, fix, range):
        for name, function in list(vars(module).items()):
            if hasattr(function, "py_func"):
                monkeypatch.setattr(module, name, function.py_func)
