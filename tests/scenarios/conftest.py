import itertools
import os
import zlib

import pytest


@pytest.fixture
def seeds(request):
    """A new seed for each simulated dive, and none that another test has. GKCM_TEST_SERIES picks others."""
    return itertools.count(
        zlib.crc32(f"{request.node.name} {os.environ.get('GKCM_TEST_SERIES', 0)}".encode())
    )
