"""The state of the phase stage, which later stages read. `sensing/state.py` explains the time and ratio names."""

import msgspec
from msgspec import field

from schemas.events import Phase
from twin.cell.state import CellState
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import LinearFit
from twin.spec import BoardSpec

CHARGING_PHASES: frozenset[Phase] = frozenset({"trickle", "cc", "cv"})


class Taper(msgspec.Struct, gc=False):
    """The CV part of a charge. `knee_ratio` is the current ratio at which the current began to fall."""

    began_at: float
    knee_ratio: float = field(name="knee")
    first_v: float
    first_ratio: float = field(name="first_level")
    plateau_v: float
    low_ratio: float = field(name="low")  # the latest current ratio that was significantly below all earlier ones
    low_at: float
    low_v: float
    began_with_step: bool = field(name="stepped")  # it began with a sudden drop, and has not yet continued to fall
    # The logarithm of the current ratio against time.
    decay_fit: LinearFit = field(name="decay", default_factory=LinearFit)
    duration_s: float = field(name="seconds", default=0.0)  # the time above the typical termination current
    ratio_integral_s: float = field(name="level_s", default=0.0)  # the integral of the current ratio over time


class LimitedCurrentSegment(msgspec.Struct, gc=False):
    """A part of CC below the set current. The current has been low since `fell_at`, and steady since `steady_at`."""

    fell_at: float
    steady_at: float = field(name="began_at")
    first_v: float
    # What v_cc has shown throughout the segment; None if it is inconclusive.
    is_supply_sagging: bool | None = field(name="sags")
    # The logarithm of the current ratio against v_bat.
    voltage_fit: LinearFit = field(name="response", default_factory=LinearFit)


class CycleState(msgspec.Struct, omit_defaults=True, gc=False):
    """The charge in progress."""

    start_ts: float = field(name="since")
    v_start: float | None
    is_partial: bool = field(name="partial")
    sample_count: int = field(name="samples", default=0)
    phase_seconds: dict[Phase, float] = field(name="seconds", default={})
    charged_mah: float | None = field(name="mah", default=None)
    current_a: float | None = field(name="amps", default=None)
    v_last: float | None = None
    last_ratio: float | None = field(name="level_last", default=None)
    # For how long `last_ratio` has been forward-filled from an earlier report.
    last_ratio_age_s: float = field(name="level_age_s", default=0.0)
    began_with_low_current: bool = field(name="dawned", default=False)  # as a solar panel does at dawn
    has_reached_set_current: bool = field(name="reached_setting", default=False)
    # The latest voltage that was significantly above all earlier ones.
    peak_v: float = field(name="gain_v", default=0.0)
    peak_at: float = field(name="gain_at", default=0.0)
    taper: Taper | None = None
    limited_segment: LimitedCurrentSegment | None = field(name="holdback", default=None)


class ChargeEnd(msgspec.Struct, gc=False):
    """How the last charge ended. `is_early` is true only if the charge cannot have been complete."""

    phase: Phase
    v_bat: float | None
    current_ratio: float | None = field(name="level")
    is_early: bool = field(name="early")
    has_tapered: bool = field(name="tapered")
    drop_v: float = 0.0  # by which V_BAT fell when the current stopped


class ChargerState(msgspec.Struct, omit_defaults=True, gc=False):
    """The state of the charger chip, as inferred from its signals."""

    phase: Phase = "unknown"
    phase_since: float | None = None
    rest_v: float | None = None  # the latest v_bat outside a charge
    cycle: CycleState | None = None
    last_end: ChargeEnd | None = field(name="stop", default=None)


class PhaseInputs(msgspec.Struct, gc=False):
    """The data from which one sample's features and cycle record are computed.

    `phase` is the previous phase until the machine has decided, and the new phase afterwards.
    """

    charger: ChargerState
    signals: FilteredSignals
    cell: CellState
    spec: BoardSpec
    phase: Phase
    is_charging: bool = False
