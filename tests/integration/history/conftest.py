import pytest

from tests.support.history.harness import PipelineHarness


@pytest.fixture
async def harness(request, tmp_path):
    """A running pipeline. It uses SQLite, unless the test also requests the `db` fixture."""
    db = request.getfixturevalue("db") if "db" in request.fixturenames else f"sqlite:///{tmp_path}/test.db"
    async with PipelineHarness(db) as harness:
        yield harness
