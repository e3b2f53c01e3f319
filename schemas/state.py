"""The current state of one charger. An estimate is null if there is not enough data for it."""

from datetime import datetime
from typing import Literal

import msgspec

from schemas.board import Board, Chemistry, Supply
from schemas.events import Confidence, Fault, Phase, Severity


class Estimates(msgspec.Struct, kw_only=True):
    """Quantities that are estimated rather than measured.

    `state_of_charge` is in percent. `charged_mah` is the charge of the current cycle. `state_of_health` is the capacity
    in percent of this cell's first estimate. `resistance_ohm` includes the contacts and leads. Each range is a minimum
    and a maximum, and contains the true value about 90 % of the time.
    """

    state_of_charge: float | None = None
    time_to_full_s: float | None = None
    charged_mah: float | None = None
    dissipation_w: float | None = None
    junction_temp_c: float | None = None
    cell_temp_c: float | None = None
    capacity_mah: float | None = None
    state_of_health: float | None = None
    resistance_ohm: float | None = None
    load_ma: float | None = None
    time_to_empty_s: float | None = None
    state_of_charge_range: tuple[float, float] | None = None
    time_to_full_range_s: tuple[float, float] | None = None
    time_to_empty_range_s: tuple[float, float] | None = None


class Learned(msgspec.Struct, kw_only=True):
    """Device parameters that the twin has learned from the samples.

    `v_bat_bias` is the volts by which `v_bat` reads too high. `v_bat_noise` is the scatter of a reading, and
    `v_bat_dip` the drop that the device's own load causes, both in volts. `v_prog_burst` is the volts that the same
    load adds to PROG. `swaps_cells` is true for a charging dock, whose cells are exchanged.
    """

    v_prog_floor: float | None = None
    v_prog_full_scale: float | None = None
    report_period: float | None = None
    v_bat_bias: float | None = None
    v_bat_noise: float | None = None
    v_bat_dip: float | None = None
    v_prog_burst: float | None = None
    supply: Supply | None = None
    chemistry: Chemistry | None = None
    swaps_cells: bool = False


class ActiveFault(msgspec.Struct, kw_only=True):
    """A fault that is currently active."""

    fault: Fault
    severity: Severity
    confidence: Confidence
    since: datetime
    message: str


class BlindSpot(msgspec.Struct, kw_only=True):
    """A fault that cannot be detected, and the signal or board field that its detection `needs`."""

    fault: Fault
    needs: str


class Limits(msgspec.Struct, kw_only=True):
    """The thresholds to plot with a device's time series, in volts and amps."""

    float_voltage: float
    overvoltage: float
    trickle_below: float
    deep_discharge: float
    set_current: float | None
    termination_current: float | None


class Forecast(msgspec.Struct, kw_only=True):
    """The predicted V_BAT, after the board's corrections, from now until the cell is empty or full.

    The lists have equal lengths. `ts` is in epoch seconds, and `low` to `high` is the range at each time.
    """

    until: Literal["empty", "full"]
    ts: list[float]
    v_bat: list[float]
    low: list[float]
    high: list[float]


class DeviceState(msgspec.Struct, kw_only=True):
    """The current state of a charger. `ts` is its latest sample's time, and `current` is in amps into the cell.

    `readings` are the latest values, with the board's corrections applied. `faults` are ordered most severe first.
    `idle_causes` are the possible reasons for not charging. `supply` is the supply type that the diagnosis uses: the
    board's if it is given, else the learned one, else `usb`.
    """

    id: str
    phase: Phase
    phase_since: datetime | None
    ts: datetime | None
    online: bool
    readings: dict[str, float | bool]
    current: float | None
    estimates: Estimates
    faults: list[ActiveFault]
    idle_causes: list[str]
    blind_spots: list[BlindSpot]
    warnings: list[str]
    learned: Learned
    board: Board
    supply: Supply = "usb"
    supply_source: Literal["given", "learned", "assumed"] = "assumed"
