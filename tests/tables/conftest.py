import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes a file as given, with no change to its line ends."""

    def save(content, encoding="utf-8", name="trials.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
