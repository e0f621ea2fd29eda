import pytest

from support.logs import Files


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
