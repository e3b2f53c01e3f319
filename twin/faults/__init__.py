"""Stage 5: the rules that detect deviations from the datasheet or from the device's history, and their alerts.

Each fault has a module, and `alerts.py` turns the rules' findings into alerts. To add a fault, add its name to
`schemas.events.Fault`, write its rule, and list the rule in `RULES`.
"""

from twin.faults.battery_deep_discharge import BatteryDeepDischarge
from twin.faults.battery_draining import BatteryDraining
from twin.faults.battery_low import BatteryLow
from twin.faults.battery_missing import BatteryMissing
from twin.faults.battery_overvoltage import BatteryOvervoltage
from twin.faults.battery_reversed import BatteryReversed
from twin.faults.capacity_fade import CapacityFade
from twin.faults.device_offline import DeviceOffline
from twin.faults.input_lost import InputLost
from twin.faults.input_overvoltage import InputOvervoltage
from twin.faults.input_reversed import InputReversed
from twin.faults.input_weak import InputWeak
from twin.faults.ntc_out_of_range import NtcOutOfRange
from twin.faults.output_protection import OutputProtection
from twin.faults.precharge_stalled import PrechargeStalled
from twin.faults.premature_termination import PrematureTermination
from twin.faults.rule import FaultRule
from twin.faults.sensor_fault import SensorFault
from twin.faults.termination_blocked import TerminationBlocked
from twin.faults.thermal_limit import ThermalLimit
from twin.faults.unsafe_temperature import UnsafeTemperature

OFFLINE_RULE, TEMPERATURE_RULE = DeviceOffline(), UnsafeTemperature()

# Rules that use a direct measurement come before rules that work by excluding those faults.
RULES: tuple[FaultRule, ...] = (
    SensorFault(),
    BatteryReversed(),
    BatteryMissing(),
    BatteryOvervoltage(),
    BatteryDeepDischarge(),
    InputReversed(),
    InputOvervoltage(),
    InputLost(),
    NtcOutOfRange(),
    TEMPERATURE_RULE,
    OutputProtection(),
    PrematureTermination(),
    ThermalLimit(),
    InputWeak(),
    PrechargeStalled(),
    TerminationBlocked(),
    BatteryDraining(),
    BatteryLow(),
    CapacityFade(),
    OFFLINE_RULE,
)
