"""A simulated cell whose true charge is known at every report. It shares no code with the twin's OCV curves."""

from simulator.cell import OCV_CURVES, SimulatedCell
from tests.support.scenarios.twin import DONE, OFF, ScriptedDevice

STEP_S = 30


class SimulatedCellDevice(ScriptedDevice):
    """A device whose samples come from a simulated cell on an ideal 500 mA charger."""

    def __init__(self, family="nmc", mah=1000, ohms=0.15, **options):
        super().__init__(**{"period": 60, "noise": 0.002} | options)
        self.float_v = self.board.float_voltage
        self.install_cell(family, mah, ohms)

    def install_cell(self, family="nmc", mah=1000, ohms=0.15, charge=0.9):
        self.cell = SimulatedCell(
            curve=OCV_CURVES[family],
            capacity_ah=mah / 1000,
            series_ohms=ohms,
            rc_ohms=0.03,
            rc_time_constant_s=100,
            charge=charge,
        )
        return self

    @property
    def true_soc_percent(self):
        """The true state of charge, from 0 at 3.0 V to 100 at the end of a charge."""
        empty_charge, full_charge = (self.cell.curve.get_charge(volts) for volts in (3.0, self.float_v - 0.01))
        return 100 * (self.cell.charge - empty_charge) / (full_charge - empty_charge)

    def _simulate_period(self, compute_current):
        """Simulate one report period, with the current `compute_current(volts, ohms)`. Return V_BAT and the current."""
        for _ in range(self.period // STEP_S):
            volts, ohms = self.cell.get_thevenin_equivalent(STEP_S)
            amps = compute_current(volts, ohms)
            self.cell.apply_current(amps, STEP_S)
        return volts + amps * ohms, amps

    def iterate_discharge(self, amps, *, to_percent=-100):
        """Yield after each sample of a discharge, until the cell reaches `to_percent` or V_BAT reaches 3.0 V."""
        while self.true_soc_percent > to_percent:
            v_bat, _ = self._simulate_period(lambda *_: -amps)
            yield self.send_sample(**OFF, v_bat=v_bat)
            if v_bat < 3.0:
                return

    def iterate_charge(self):
        """Yield after each sample of a complete charge."""
        while True:
            v_bat, amps = self._simulate_period(lambda volts, ohms: min(0.5, (self.float_v - volts) / ohms))
            if amps < 0.065:
                return
            yield self.send_sample(v_bat=v_bat, v_prog=amps / 0.5, chrg=True, stdby=False)

    def discharge_cell(self, amps, *, to_percent=-100):
        list(self.iterate_discharge(amps, to_percent=to_percent))
        return self

    def rest_cell(self, minutes=20, status=OFF):
        for _ in range(max(minutes * 60 // self.period, 2)):
            self.send_sample(**status, v_bat=self._simulate_period(lambda *_: 0.0)[0])
        return self

    def charge_cell(self):
        list(self.iterate_charge())
        return self.rest_cell(status=DONE)

    def run_cycles(self, cycle_count, amps=0.3, to_percent=-100):
        for _ in range(cycle_count):
            self.discharge_cell(amps, to_percent=to_percent).rest_cell().charge_cell()
        return self
