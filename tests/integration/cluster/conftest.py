import contextlib

import pytest

from tests.support.cluster.rabbitmq import RabbitMQ
from tests.support.cluster.workers import Cluster


@pytest.fixture(scope="session")
def rabbit():
    with RabbitMQ() as broker:
        yield broker


@pytest.fixture
def cluster(rabbit, postgres, tmp_path):
    """A cluster with an empty database, no queues and no workers."""
    with contextlib.closing(Cluster(rabbit, postgres.create_database(), tmp_path)) as cluster:
        yield cluster
