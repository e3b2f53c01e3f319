"""Parsers for the names, units, numbers and times that occur in both MQTT messages and files."""
