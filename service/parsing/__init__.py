"""Parsers for all external input: single values, MQTT messages, settings and boards files, and logs."""
