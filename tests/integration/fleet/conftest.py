import pytest


@pytest.fixture
def service(serve, db):
    return serve(db=db)
