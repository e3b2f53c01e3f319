"""Turns messages into committed changes: batches them, runs the twins, commits, and acknowledges."""
