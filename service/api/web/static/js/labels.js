// Display labels for the API's identifiers. An identifier without a label is shown with spaces for its underscores.

export const FAULTS = {
  ntc_out_of_range: ["Cell too hot or cold", "The thermistor is outside its window, so the chip has stopped charging."],
  thermal_limit: ["Chip overheating", "The chip cuts its current to hold its own temperature down."],
  input_reversed: ["Supply reversed", "The supply is wired the wrong way round."],
  premature_termination: ["Charge ended early", "The chip stopped before the cell was full."],
  battery_reversed: ["Cell reversed", "The cell is fitted the wrong way round."],
  battery_missing: ["Cell missing", "No cell is connected, or its protection has opened."],
  input_weak: ["Weak supply", "The supply or its cable sags under the charge current."],
  input_lost: ["Supply lost", "A supply that should always be on is absent or too low."],
  input_overvoltage: ["Supply too high", "The supply is above what the chip accepts."],
  battery_overvoltage: ["Cell overcharged", "The cell is above its float voltage by more than any tolerance."],
  battery_deep_discharge: ["Deep discharge", "The cell fell low enough to be damaged, even if it recovers."],
  precharge_stalled: ["Precharge stalled", "The trickle current is not lifting the cell."],
  termination_blocked: ["Charge never ends", "A load keeps the current above the level at which the chip stops."],
  battery_draining: ["Cell draining", "Over days, the cell loses more than the supply puts back."],
  output_protection: ["Output cut off", "The chip's protection has disconnected the load."],
  capacity_fade: ["Capacity fading", "Comparable cycles take in clearly less charge than they did."],
  sensor_fault: ["Sensor fault", "A reading is stuck, impossible or at odds with the others."],
  device_offline: ["Offline", "The device has been silent for several report periods."],
  battery_low: ["Cell low", "The cell is nearly empty, or will be soon."],
  unsafe_temperature: ["Unsafe temperature", "The cell is being charged while too hot or too cold, or is too hot even to rest."],
};

export const PHASES = {
  trickle: "Trickle",
  cc: "Bulk charge",
  cv: "Topping off",
  done: "Done",
  idle: "Idle",
  no_battery: "No cell",
  unknown: "Unknown",
};

export const CHARGING_PHASES = ["trickle", "cc", "cv"];

// The findings from comparing the devices of a site.
export const FINDINGS = {
  power_cut: "Power cut",
  dead_gateway: "Gateway down",
  dull_spell: "Dull spell",
  falling_behind: "Falling behind",
};

// Descriptions of the `reason` of a phase change.
export const REASONS = {
  pins_blink: "the status pins blink with no charge behind them",
  pack_is_gone: "there is no cell voltage and no thermistor",
  charging_a_flat_cell: "a small current flows into a flat cell",
  charging_at_float: "the voltage has levelled off at full",
  charging: "the cell is taking charge",
  nothing_on_bat: "the cell voltage is zero or less",
  stdby_is_on: "the STDBY pin came on",
  switched_off: "the supply is gone, or the chip has stopped",
  stopped_at_full: "the charge stopped with the cell full",
  rests_full: "the cell rests full on its supply",
  not_charging: "nothing shows a charge",
  out_of_sight: "no reading can be believed",
};

export const SUPPLIES = { mains: "mains", usb: "USB", solar: "solar" };

export const CHEMISTRIES = {
  lco: "Cobalt (LCO)",
  nmc: "Nickel manganese (NMC)",
  nca: "Nickel aluminium (NCA)",
  lmo: "Manganese (LMO)",
  lihv: "High voltage, 4.35 V",
  lifepo4: "LiFePO4",
};

export const SEVERITIES = { critical: "Critical", warning: "Warning", info: "Notice", ok: "No alerts" };

export const ENDINGS = { complete: "Complete", premature: "Ended early", interrupted: "Interrupted", unknown: "Ending not seen" };

// The reasons for not charging that are not faults.
const NON_FAULT_CAUSES = { no_supply: "No supply is connected", disabled: "Charging is switched off", full: "The cell is full" };

// For each signal: [label, unit]. Boolean signals have an empty unit.
export const SIGNALS = {
  v_bat: ["Cell voltage", "V"],
  current: ["Current", "A"],
  v_prog: ["PROG voltage", "V"],
  v_cc: ["Supply voltage", "V"],
  v_temp: ["TEMP voltage", "V"],
  v_bp: ["Output voltage", "V"],
  i_bat: ["Measured current", "A"],
  t_bat: ["Cell temperature", "°C"],
  t_amb: ["Air temperature", "°C"],
  chrg: ["CHRG pin", ""],
  stdby: ["STDBY pin", ""],
  powered: ["Supply present", ""],
  ce: ["Chip enabled", ""],
};

const capitalise = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const humanizeIdentifier = (name) => capitalise(name.replaceAll("_", " "));
export const getFaultLabel = (fault) => FAULTS[fault]?.[0] ?? humanizeIdentifier(fault);
/** Returns the label of an alert or alert mark. `ntc_out_of_range` is critical only when the cell is too hot. */
export const getAlertLabel = ({ fault, severity }) =>
  fault === "ntc_out_of_range" && severity === "critical" ? "Cell too hot" : getFaultLabel(fault);
export const getFaultDescription = (fault) => FAULTS[fault]?.[1] ?? "";
export const getCauseLabel = (cause) => NON_FAULT_CAUSES[cause] ?? getFaultLabel(cause);
export const getFindingLabel = (cause) => FINDINGS[cause] ?? humanizeIdentifier(cause);
export const getPhaseLabel = (phase) => PHASES[phase] ?? humanizeIdentifier(phase);
export const getReasonLabel = (reason) => REASONS[reason] ?? reason.replaceAll("_", " ");
export const getSignalLabel = (signal) => SIGNALS[signal]?.[0] ?? capitalise(signal);
export const getSignalUnit = (signal) => SIGNALS[signal]?.[1] ?? "";
