"""Conversion of a twin's internal state to the public state, estimates and summaries."""

from twin.report.days import summarize_day
from twin.report.estimates import build_estimates, build_forecast
from twin.report.state import build_device_state, build_limits

__all__ = ["build_device_state", "build_estimates", "build_forecast", "build_limits", "summarize_day"]
