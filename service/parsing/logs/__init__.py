"""Reads log files in many formats as time-ordered samples."""
