"""Readers for each log format. All of them produce the same rows of text cells."""
