"""Summarizes a log's V_BAT: its first, last and lowest reading, and its rate of decline."""

from schemas.events import AlertRaised, CellReplaced, Event
from schemas.sample import Sample
from service.cli.timeline import format_elapsed_time
from service.parsing.values.times import DAY_S
from twin import CHARGING_PHASES, DEEP_DISCHARGE_V, HOUR_S, MAX_OVER_FLOAT_V, MAX_STEP_DOWN_V, NO_CELL_V, Twin

_MIN_DECLINE_V = 0.03  # a smaller drop may be ADC noise

_Reading = tuple[float, float]  # volts and epoch seconds
_ON_CHARGER_PHASES = frozenset((*CHARGING_PHASES, "done"))


class VoltageSummary:
    """Tracks one twin's V_BAT readings after the board's corrections, ignoring values that no cell can have."""

    __slots__ = (
        "_cell_first_reading",
        "_first_reading",
        "_last_charging_reading",
        "_last_reading",
        "_lowest_reading",
        "_max_possible_v",
        "_suspect_reading",
        "_twin",
    )

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._max_possible_v = twin.board.float_voltage + MAX_OVER_FLOAT_V
        self._first_reading: _Reading | None = None
        self._last_reading = self._lowest_reading = (0.0, 0.0)
        # The current cell's first reading, and its last reading while on the charger.
        self._cell_first_reading = self._last_charging_reading = (0.0, 0.0)
        self._suspect_reading: _Reading | None = None

    def add_sample(self, sample: Sample, events: list[Event]) -> None:
        """Add a raw sample that the twin has just observed, with the events that it caused."""
        board = self._twin.board
        volts = (self._twin.calibrate_sample(sample) if board.v_bat_gain != 1 or board.v_bat_offset else sample).v_bat
        if volts is None or not NO_CELL_V <= volts <= self._max_possible_v:
            return
        reading = (volts, sample.ts)
        if self._first_reading is None:
            self._first_reading = self._last_reading = self._lowest_reading = reading
            self._cell_first_reading = self._last_charging_reading = reading
        if volts < DEEP_DISCHARGE_V and self._last_reading[0] - volts > MAX_STEP_DOWN_V:
            # A sudden drop below a cell's range counts as a sensor error until the twin diagnoses deep discharge.
            self._suspect_reading = min(self._suspect_reading or reading, reading)
            if self._twin.phase != "trickle" and not any(map(_is_deep_discharge_alert, events)):
                return
            self._lowest_reading = min(self._lowest_reading, self._suspect_reading)
        self._last_reading, self._suspect_reading = reading, None
        if volts < self._lowest_reading[0]:
            self._lowest_reading = reading
        if events and any(isinstance(event, CellReplaced) for event in events):
            self._cell_first_reading = self._last_charging_reading = reading
        elif self._twin.phase in _ON_CHARGER_PHASES:
            self._last_charging_reading = reading

    def format_extremes(self) -> str:
        if self._first_reading is None:
            return ""
        first_v, last_v, lowest_v = self._first_reading[0], self._last_reading[0], self._lowest_reading[0]
        return f"first {first_v:.3f} V, last {last_v:.3f} V, lowest {lowest_v:.3f} V"

    def format_decline(self, *, is_solar: bool) -> str:
        """Format the rate of decline since the last charge, or return "" if there is no significant decline.

        If `is_solar`, the voltage drops every night, so the rate is measured from the current cell's first reading.
        """
        start_reading = self._cell_first_reading if is_solar else self._last_charging_reading
        volts, seconds = start_reading[0] - self._last_reading[0], self._last_reading[1] - start_reading[1]
        if volts < _MIN_DECLINE_V or seconds <= (DAY_S if is_solar else 0):
            return ""
        unit, unit_s = ("a day", DAY_S) if seconds >= DAY_S else ("an hour", HOUR_S)
        rate_mv = 1000 * volts * unit_s / seconds
        suffix = " since the last charge" * (start_reading != self._cell_first_reading)
        rate_text = f"{rate_mv:.{0 if rate_mv >= 10 else 1}f} mV {unit}"
        return f"{rate_text}: {volts:.3f} V in {format_elapsed_time(seconds)}{suffix}"


def _is_deep_discharge_alert(event: Event) -> bool:
    return isinstance(event, AlertRaised) and event.fault == "battery_deep_discharge"
