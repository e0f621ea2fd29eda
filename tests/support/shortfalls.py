"""Cases in which the filter is known to miss a limit. The limit stays, so that the miss stays in view."""

import pytest


def short(*values, reason):
    """It is not strict, since a case so near its limit may pass with another processor's rounding."""
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, raises=AssertionError))
