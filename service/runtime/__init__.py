"""Process infrastructure: settings, logging, health, metrics, tasks and network addresses."""
