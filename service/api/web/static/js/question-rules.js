// The questions that the page asks about a device's board, and the priority of each for one device.
//
// `getPriority` returns 0 if the answer would change nothing. At 8 or more, the readings are wrong or unusable without
// the answer. From 5 to 7, it enables more faults or estimates. Below 5, it improves an estimate.
//
// The answer is one of `getChoices`, or a number in `numberRange`. `toBoardFields` converts it to board fields, unless
// `isCalibration` is set, in which case it is a meter reading for the calibration endpoint.

import { formatQuantity, toEpochSeconds } from "./format.js";
import { CHEMISTRIES } from "./labels.js";
import { getChipChoices } from "./lists.js";

const MAX_QUESTION_COUNT = 3;
const MAX_READING_AGE_S = 600; // an older reading may differ from the voltage that a meter shows now
const NO_CELL_V = 0.35; // an ESP32 reads up to this with no cell, and no gain can correct that
const PROG_RESISTORS_OHMS = [1000, 1200, 1500, 1800, 2000, 2200, 2400, 3000, 3300, 4700, 5100, 6800, 10000, 20000];

const formatResistorCode = (ohms) => `${String(ohms).slice(0, 2)}${String(ohms).length - 2}`;
const sendsAny = ({ readings }, ...signals) => signals.some((signal) => readings[signal] != null);
const hasCurrentSignal = (state) => sendsAny(state, "v_prog", "i_bat");
const hasStatusSignal = (state) => hasCurrentSignal(state) || sendsAny(state, "chrg", "stdby");
const isVoltageBetween = ({ readings }, minVolts, maxVolts) => readings.v_bat >= minVolts && readings.v_bat <= maxVolts;

function getCalibrationPriority(state) {
  if (!(state.readings.v_bat > NO_CELL_V) || Date.now() / 1000 - toEpochSeconds(state.ts) > MAX_READING_AGE_S) return 0;
  if (isVoltageBetween(state, 4.5, 5.5)) return 0; // probably the supply voltage; a gain that hid it would make every true reading low
  if (!isVoltageBetween(state, 2.5, 4.3)) return 10; // for example, a divider that the firmware ignores, or millivolts
  if (state.learned.v_bat_bias != null) return 0; // the bias has been learned from a full charge
  return hasStatusSignal(state) ? 2 : 6;
}

const QUESTIONS = [
  {
    boardFields: ["v_bat_error"],
    getPriority: getCalibrationPriority,
    label: "What does a meter read across the cell now?",
    getExplanation: ({ readings }) =>
      `The board reads ${formatQuantity(readings.v_bat, "V")}. The charge and every voltage limit rest on that.`,
    numberRange: { min: 1, max: 5, unit: "V" },
    isCalibration: true,
  },
  {
    boardFields: ["ntc"],
    getPriority: (state) => (sendsAny(state, "v_temp") ? 9 : 0),
    label: "Is a thermistor wired to TEMP?",
    getExplanation: () => "It can then tell when heat or cold has stopped the charge.",
    getChoices: () => ({ true: "Yes", false: "No" }),
    toBoardFields: (answer) => ({ ntc: answer === "true" }),
  },
  {
    boardFields: ["r_prog", "charge_current"],
    getPriority: (state) => (sendsAny(state, "i_bat") ? 5 : sendsAny(state, "v_prog") ? 8 : 0),
    label: "Which resistor is on the PROG pin?",
    getExplanation: () => "It sets the current, and on most 1 A modules is marked 122. Other values go under Edit board.",
    getChoices: () =>
      Object.fromEntries(PROG_RESISTORS_OHMS.map((ohms) => [ohms, `${ohms / 1000} kΩ, marked ${formatResistorCode(ohms)}`])),
    toBoardFields: (ohms) => ({ r_prog: Number(ohms) }),
  },
  {
    boardFields: ["supply"],
    getPriority: (state) => (state.supply_source === "assumed" && !state.learned.swaps_cells ? 7 : 0),
    label: "What powers the charger?",
    getExplanation: () => "A charge that stops is a fault on mains, and normal on the others.",
    getChoices: () => ({ mains: "Mains: always on", usb: "USB: comes and goes", solar: "A solar panel" }),
    toBoardFields: (supply) => ({ supply }),
  },
  {
    boardFields: ["chip"],
    // The default chip has two status pins and no BP pin, so these signals suggest a different chip.
    getPriority: (state) =>
      sendsAny(state, "v_bp") || (sendsAny(state, "chrg") && !sendsAny(state, "stdby")) ? 8 : hasStatusSignal(state) ? 4 : 0,
    label: "What is printed on the charger chip?",
    getExplanation: ({ board }) => `Chips differ in their limits and pins. It is taken for a ${board.chip.toUpperCase()}.`,
    getChoices: getChipChoices,
    toBoardFields: (chip) => ({ chip }),
  },
  {
    boardFields: ["capacity_mah"],
    getPriority: (state) => (hasCurrentSignal(state) && state.estimates.capacity_mah == null && !state.learned.swaps_cells ? 6 : 0),
    label: "How much does the cell hold?",
    getExplanation: () => "As on its label. It shows whether the current is too high for this cell.",
    numberRange: { min: 1, max: 1e6, unit: "mAh" },
    toBoardFields: (mah) => ({ capacity_mah: mah }),
  },
  {
    boardFields: ["chemistry"],
    // LiFePO4 rests at a voltage at which other cells are nearly empty, and a 4.35 V cell at one at which they are
    // overcharged.
    getPriority: (state) =>
      !sendsAny(state, "v_bat") || state.learned.chemistry
        ? 0
        : isVoltageBetween(state, 3, 3.45) || isVoltageBetween(state, 4.28, 4.45)
          ? 8
          : 3,
    label: "What kind of cell is it?",
    getExplanation: () => "It picks the curve from volts to charge. Pouch cells are mostly LCO, and INR cells NMC.",
    getChoices: () => CHEMISTRIES,
    toBoardFields: (chemistry) => ({ chemistry }),
  },
];

/**
 * Returns the unanswered questions with the highest priority. Each one that the operator has answered reduces the limit
 * by one, so at most MAX_QUESTION_COUNT are asked in total.
 */
export function selectQuestions(state, layers) {
  const isAnsweredIn = (layer) => (question) => question.boardFields.some((name) => name in layer);
  const remainingCount = MAX_QUESTION_COUNT - QUESTIONS.filter(isAnsweredIn(layers.operator)).length;
  return QUESTIONS.filter(
    (question) => question.getPriority(state) > 0 && !Object.values(layers).some((layer) => isAnsweredIn(layer)(question)),
  )
    .sort((first, second) => second.getPriority(state) - first.getPriority(state))
    .slice(0, Math.max(remainingCount, 0));
}
