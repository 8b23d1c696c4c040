import pytest

from jaxrsvd._command import table
from jaxrsvd._command.layout import TableFlags
from jaxrsvd._command.read import read_matrix


@pytest.fixture
def read(tmp_path):
    """Read bytes or text as the command would read them from a file."""

    def read(content, array=None, **flags):
        path = tmp_path / "MATRIX.DAT"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        A = read_matrix(str(path), array, TableFlags(**flags))[0]
        return A.toarray() if hasattr(A, "toarray") else A

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", 100)
