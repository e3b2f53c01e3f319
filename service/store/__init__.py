"""The SQL layer: table definitions, writers, queries and retention."""
