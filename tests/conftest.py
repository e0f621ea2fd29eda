import os
from pathlib import Path

import pytest
from hypothesis import settings

# As in `gkcm`: the matrices are small, and BLAS threads would only spin against the other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of processes are started, and each would otherwise compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings beside the checkout, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the real recordings in ../shared are absent")
    return folder
