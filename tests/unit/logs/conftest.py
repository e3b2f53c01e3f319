import pytest

from tests.support.logs.reading import read_file


@pytest.fixture
def log_reader(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, **options)

    return read_content
