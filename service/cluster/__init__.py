"""Multiple workers on one PostgreSQL database, with RabbitMQ partitioning the devices.

See docs/reference/cluster.md.
"""
