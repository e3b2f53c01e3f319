"""Scripted telemetry, so that a test shows the exact signals that lead to its expected result."""

import math
from random import Random

from schemas.board import merge_boards, parse_board_fields
from schemas.events import AlertCleared, AlertRaised, CycleFinished, Diagnosis, PhaseChanged
from schemas.sample import Sample
from twin.charger import Twin

START_TS = 1_780_000_000.0
DAY_MINUTES = 24 * 60  # durations in this module are in minutes

CHARGING = {"v_prog": 1.0, "chrg": True, "stdby": False}
DONE = {"v_prog": 0.0, "chrg": False, "stdby": True}
OFF = {"v_prog": 0.0, "chrg": False, "stdby": False}
# Disables battery_low, for tests of other faults of a flat cell.
BATTERY_LOW_DISABLED = {"low_charge_percent": 0, "critical_hours_left": 0}
VOLTAGE_ONLY = ("v_bat",)


def build_exponential(start_value, end_value):
    """Return a function of the progress (0 to 1) that goes exponentially from `start_value` to `end_value`."""
    return lambda progress: start_value * (end_value / start_value) ** progress


class ScriptedDevice:
    """A twin with the samples sent to it and the events that it returned. The default board is a TP4056X at 500 mA.

    `reported_signals` limits the signals that reach the twin, `constant_signals` are added to every sample, and
    `distort_sample` is called to modify each sample.
    """

    def __init__(
        self, *, period=30, reported_signals=None, constant_signals=None, distort_sample=None, noise=0.0, **board
    ):
        self.board = merge_boards(
            parse_board_fields({"chip": "tp4056x", "charge_current": 0.5}), parse_board_fields(board)
        )
        self.twin = Twin("bench", self.board)
        self.period, self.reported_signals, self.constant_signals, self.distort_sample, self.noise = (
            period,
            reported_signals,
            constant_signals or {},
            distort_sample,
            noise,
        )
        self.rng = Random(1)
        self.ts = START_TS
        self.samples, self.events = [], []

    def send_sample(self, **signals):
        """Send one sample, one report period after the previous one."""
        signals = self.constant_signals | signals
        for name in ("v_bat", "v_prog"):
            if self.noise and signals.get(name) is not None:
                signals[name] = max(signals[name] + self.rng.gauss(0, self.noise), 0.0)
        self.ts += self.period
        sample = Sample(
            self.ts, **{name: value for name, value in signals.items() if name in (self.reported_signals or signals)}
        )
        if self.distort_sample:
            self.distort_sample(sample)
        self.samples.append(sample)
        self.events += self.twin.observe(sample)
        return self

    def send_samples(self, minutes, status=None, **signals):
        """Send samples for `minutes`.

        A signal is a constant, a (start, end) pair, or a function of the progress (0 to 1).
        """
        sample_count = math.ceil(minutes * 60 / self.period)
        for index in range(1, sample_count + 1):
            self.send_sample(
                **{
                    name: _evaluate_signal(value, index / sample_count)
                    for name, value in ((status or {}) | signals).items()
                }
            )
        return self

    def skip_minutes(self, minutes):
        self.ts += minutes * 60
        return self

    def send_cc_phase(self, minutes=60, volts=(3.6, 4.2), **signals):
        return self.send_samples(minutes, CHARGING, v_bat=volts, **signals)

    def send_cv_phase(self, minutes=30, volts=4.2, end_ratio=0.13, **signals):
        return self.send_samples(minutes, CHARGING, v_bat=volts, v_prog=build_exponential(1.0, end_ratio), **signals)

    def send_full_charge(self, *, start=3.6, plateau=4.2, bulk_minutes=60):
        """Send a complete healthy charge, followed by ten minutes in `done`."""
        self.send_cc_phase(bulk_minutes, (start, plateau)).send_cv_phase(volts=plateau)
        return self.send_samples(10, DONE, v_bat=plateau - 0.02)

    def get_events(self, event_type):
        return [event for event in self.events if isinstance(event, event_type)]

    @property
    def state(self):
        return self.twin.state()

    @property
    def phases(self):
        return [event.phase for event in self.get_events(PhaseChanged)]

    @property
    def cycles(self):
        return self.get_events(CycleFinished)

    @property
    def raised_faults(self):
        return [event.fault for event in self.get_events(AlertRaised)]

    @property
    def cleared_faults(self):
        return [event.fault for event in self.get_events(AlertCleared)]

    @property
    def active_faults(self):
        return [fault.fault for fault in self.state.faults]

    def assert_single_alert(self, fault, confidence):
        """Assert that `fault` is the only alert ever raised and that its latest event is complete.

        Return that event.
        """
        assert self.raised_faults == [fault]
        alert = self.get_events(Diagnosis)[-1]
        assert (alert.confidence, alert.candidates[0]) == (confidence, fault)
        assert len(set(alert.candidates)) == len(alert.candidates) <= (3 if confidence == "suspected" else 1)
        assert alert.evidence
        assert alert.message.endswith(".")
        assert alert.advice.endswith(".")
        assert alert.since <= alert.ts
        assert bool(alert.settled_by) == ("would settle it" in alert.advice) == (confidence == "suspected")
        return alert


def _evaluate_signal(value, progress):
    if isinstance(value, tuple):
        return value[0] + (value[1] - value[0]) * progress
    return value(progress) if callable(value) else value


def send_frost_mornings(device, frosts):
    """Send one day from 05:00 UTC for each item of `frosts`. A true item starts its day with three hours of frost."""
    device.ts += (5 * 3600 - device.ts) % 86_400
    for frost in frosts:
        device.send_samples(180, CHARGING, v_bat=(3.9, 3.95), t_bat=-5 if frost else 5)
        device.send_samples(DAY_MINUTES - 180, OFF, v_bat=(3.94, 3.9), t_bat=10)
    return device
