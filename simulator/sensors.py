"""The device's measurements: which signals it sends, and the errors of its ADC."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS, Sample
from twin.profiles import Chip

CORE_SIGNALS = ("v_bat", "v_prog", "chrg", "stdby")
SIGNAL_SETS: dict[str, tuple[str, ...]] = {
    "core": CORE_SIGNALS,
    "core_t_bat": (*CORE_SIGNALS, "t_bat"),
    "full": (*CORE_SIGNALS, "v_cc", "v_temp", "v_bp", "ce"),
    "all": SIGNALS,
    "one_pin": ("v_bat", "chrg"),
    "current": ("v_bat", "i_bat"),
    "voltage": ("v_bat",),
}
"""A device sends the signals in its set that its chip and board have."""

ADCS = ("fine", "esp32")
ESP32_MAX_VOLTS = 3.1  # the ADC saturates here; only PROG is connected to it without a divider


def filter_supported_signals(signals: tuple[str, ...], chip: Chip, *, ntc: bool) -> tuple[str, ...]:
    """Return the `signals` that `chip` has, without duplicates. `v_temp` also requires `ntc`."""
    is_supported = {
        "stdby": chip.has_stdby,
        "ce": chip.has_enable,
        "v_temp": ntc,
        "v_bp": chip.output_guard is not None,
    }
    return tuple(signal for signal in dict.fromkeys(signals) if is_supported.get(signal, True))


@dataclass(frozen=True, slots=True)
class AdcChannel:
    """One analogue input. Readings are clamped to `min_value` and `max_value` before noise is added."""

    gain: float = 1.0
    offset: float = 0.0
    noise: float = 0.0
    min_value: float = -1e9
    max_value: float = 1e9

    def read(self, value: float, rng: Random) -> float:
        value = min(max(value * self.gain + self.offset, self.min_value), self.max_value) + rng.gauss(0, self.noise)
        return round(max(value, 0.0) if self.min_value >= 0 else value, 3)


def draw_channels(adc: str, rng: Random, *, bipolar: bool) -> dict[str, AdcChannel]:
    """Draw the errors of each channel for `adc`, which is `fine` (calibrated) or `esp32` (built in).

    Only a `bipolar` front end reads negative voltages.
    """
    is_esp32 = adc == "esp32"
    max_gain_error = 0.025 if is_esp32 else 0.004
    noise = rng.uniform(0.004, 0.016) if is_esp32 else rng.uniform(0.0005, 0.003)
    min_volts = rng.uniform(0.075, 0.125) if is_esp32 else 0.0
    reference_error = rng.uniform(-1, 1)  # all channels share one reference; each divider adds a smaller error

    def draw_gain() -> float:
        return 1 + max_gain_error * min(max(reference_error + rng.uniform(-0.3, 0.3), -1), 1)

    def draw_divided_channel() -> AdcChannel:
        return AdcChannel(draw_gain(), noise=noise, min_value=-1e9 if bipolar else 2 * min_volts)

    return {
        "v_bat": draw_divided_channel(),
        "v_cc": draw_divided_channel(),
        "v_temp": draw_divided_channel(),
        "v_bp": draw_divided_channel(),
        "v_prog": AdcChannel(
            draw_gain(), noise=noise * 0.6, min_value=min_volts, max_value=ESP32_MAX_VOLTS if is_esp32 else 1e9
        ),
        "i_bat": AdcChannel(
            draw_gain(), rng.uniform(-0.001, 0.001), noise=0.002 if is_esp32 else 0.0005
        ),  # a shunt monitor
        "t_bat": AdcChannel(offset=rng.uniform(-1, 1), noise=0.1),
        "t_amb": AdcChannel(offset=rng.uniform(-1, 1), noise=0.1),
    }


@dataclass(slots=True, kw_only=True)
class SensorModel:
    """The measurement errors of one device. Probabilities are per report, and `inject_defect` modifies each sample."""

    signals: tuple[str, ...]
    channels: dict[str, AdcChannel]
    rng: Random
    glitch_probability: float = 0.0
    loss_probability: float = 0.0
    is_silent: bool = False
    inject_defect: Callable[[Sample], None] | None = None
    _omitted_signals: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        self._omitted_signals = tuple(name for name in SIGNALS if name not in self.signals)

    def measure_sample(self, sample: Sample) -> Sample | None:
        """Add measurement errors to `sample` in place and return it, or return None if the report is lost."""
        rng = self.rng
        if self.is_silent or rng.random() < self.loss_probability:
            return None
        for name in self.signals:
            if channel := self.channels.get(name):
                setattr(sample, name, channel.read(getattr(sample, name), rng))
        if self.inject_defect:
            self.inject_defect(sample)
        if rng.random() < self.glitch_probability:
            self._corrupt_signal(sample, rng.choice(self.signals))
        for name in self._omitted_signals:
            setattr(sample, name, None)
        return sample

    def _corrupt_signal(self, sample: Sample, name: str) -> None:
        """Corrupt signal `name`, as a radio burst or a bad conversion does.

        A pin is inverted. A number becomes zero or changes by up to 50 %.
        """
        value = getattr(sample, name)
        if name in PIN_SIGNALS:
            setattr(sample, name, not value)
        elif name in NUMERIC_SIGNALS:
            setattr(sample, name, 0.0 if self.rng.random() < 0.3 else round(value * self.rng.uniform(0.5, 1.5), 3))
