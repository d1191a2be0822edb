import pytest

from itrace_problems import read_g2o


@pytest.fixture
def read(tmp_path):
    """Reads a pose graph from its text or its bytes."""

    def read(content):
        (tmp_path / "graph").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_g2o(tmp_path / "graph")

    return read
