import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes a text, or bytes, to a file of this name."""

    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save
