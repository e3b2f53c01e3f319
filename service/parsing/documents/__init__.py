"""Readers and writers for settings, boards files, chip profiles, workbooks, CSV and Parquet."""
