// Computes what each pane of a chart draws: a signal's values, its limits, and an alert's evidence.

import { formatQuantity, toEpochSeconds } from "./format.js";
import { getSignalUnit } from "./labels.js";

const MAX_INTERPOLATED_ROWS = 24; // a signal that is in only one report of twelve is still drawn as a line
const TIME_TOLERANCE_S = 0.001; // browsers parse ISO times to the millisecond
// By unit. Evidence values are smoothed, so they match a sample only within this tolerance.
const MATCH_TOLERANCES = { V: 0.03, A: 0.005, "°C": 1 };
const RELATIVE_MATCH_TOLERANCE = 0.2; // a percentage of the set current is only as accurate as the chip's current ratio
const DEFAULT_PROG_FULL_SCALE_V = 1; // V_PROG at the set current on every built-in chip; used until the twin learns it
const PERCENT_OF_SET_UNIT = "% of set";

/**
 * Replaces short runs of null with undefined, except across a gap in the reports. uPlot breaks a line at null and
 * continues it across undefined.
 */
function markInterpolatedRows(values, isGapByIndex) {
  const plotValues = [...values];
  let previousIndex = -Infinity;
  values.forEach((value, index) => {
    if (isGapByIndex[index]) previousIndex = -Infinity;
    if (value === null) return;
    if (index - previousIndex <= MAX_INTERPOLATED_ROWS) plotValues.fill(undefined, previousIndex + 1, index);
    previousIndex = index;
  });
  return plotValues;
}

/**
 * Returns the limit lines of `signal`, most important first. Only those with `isAlwaysVisible` extend the value axis.
 */
function getLimitLines(signal, limits) {
  const limitLines = {
    v_bat: [
      { name: "Float", value: limits.float_voltage, isAlwaysVisible: true },
      { name: "Overvoltage", value: limits.overvoltage, isAlwaysVisible: true },
      { name: "Deep discharge", value: limits.deep_discharge },
      { name: "Trickle below", value: limits.trickle_below },
    ],
    current: [
      { name: "Set", value: limits.set_current, isAlwaysVisible: true },
      { name: "Termination", value: limits.termination_current },
    ],
  };
  return (limitLines[signal] ?? []).filter((limitLine) => limitLine.value != null);
}

/**
 * Returns the signal whose pane shows an evidence item. Without a set current, evidence on `current` is shown on
 * V_PROG, which is proportional to it.
 */
const getEvidenceSignal = ({ signal }, availableSignals) =>
  signal === "current" && !availableSignals.includes(signal) ? "v_prog" : signal;

/** Returns the factor that converts `evidenceUnit` to the unit of `signal`, or null if they are incompatible. */
function getUnitScale(evidenceUnit, signal, { chart, alert, learned }) {
  const getOnePercent = (fullScale) => (fullScale == null ? null : fullScale / 100);
  if (evidenceUnit === PERCENT_OF_SET_UNIT)
    return getOnePercent(signal === "v_prog" ? (learned?.v_prog_full_scale ?? DEFAULT_PROG_FULL_SCALE_V) : chart.limits.set_current);
  if (evidenceUnit === "% of v_cc") return getOnePercent(chart.series.v_cc?.[findNearestIndex(chart.ts, toEpochSeconds(alert.ts))]);
  return evidenceUnit && evidenceUnit === getSignalUnit(signal) ? 1 : null;
}

/**
 * Returns the last index, from just before the onset to the diagnosis, at which `signal` is within `tolerance` of
 * `value`, or -1. Evidence has no timestamp of its own.
 */
function findEvidenceIndex(value, tolerance, signal, { chart, alert }) {
  const [onset, diagnosedAt] = [toEpochSeconds(alert.since) - TIME_TOLERANCE_S, toEpochSeconds(alert.ts) + TIME_TOLERANCE_S];
  const isInWindow = (index) => (chart.ts[index + 1] ?? chart.ts[index]) >= onset && chart.ts[index] <= diagnosedAt;
  return chart.series[signal].findLastIndex(
    (candidate, index) => candidate !== null && isInWindow(index) && Math.abs(candidate - value) <= tolerance,
  );
}

/**
 * `context` is `{ chart, alert, learned, isGapByIndex }`. Evidence is labelled in its own unit, as in the alert's
 * message.
 */
export function buildPane(signal, context) {
  const { chart, alert } = context;
  const [unit, values, variant] = [getSignalUnit(signal), chart.series[signal], alert?.severity];
  const points = [];
  let limitLines = getLimitLines(signal, chart.limits).map((limitLine) => ({ ...limitLine, text: formatQuantity(limitLine.value, unit) }));
  for (const item of alert?.evidence.filter((candidate) => getEvidenceSignal(candidate, Object.keys(chart.series)) === signal) ?? []) {
    const scale = getUnitScale(item.unit, signal, context);
    const [value, limit] = [item.value, item.limit].map((candidate) => (scale && typeof candidate === "number" ? candidate * scale : null));
    const tolerance = Math.max(MATCH_TOLERANCES[unit], item.unit === PERCENT_OF_SET_UNIT ? RELATIVE_MATCH_TOLERANCE * Math.abs(value) : 0);
    const rowIndex = value === null ? -1 : findEvidenceIndex(value, tolerance, signal, context);
    if (rowIndex >= 0)
      points.push({ ts: chart.ts[rowIndex], value: values[rowIndex], text: formatQuantity(item.value, item.unit), variant });
    if (limit === null) continue;
    const matchingLine = limitLines.find((limitLine) => limitLine.text === formatQuantity(limit, unit));
    const name = matchingLine?.name ?? (item.relation === "expected" ? "Expected" : "Limit");
    const limitLine = { name, value: limit, text: formatQuantity(item.limit, item.unit), variant, isAlwaysVisible: true };
    limitLines = [limitLine, ...limitLines.filter((otherLine) => otherLine !== matchingLine)];
  }
  return {
    signal,
    values: markInterpolatedRows(values, context.isGapByIndex),
    limitLines,
    points,
    forecast: signal === "v_bat" ? chart.forecast : null,
  };
}

/** Returns the signals in the evidence of `alert`, in order, followed by the cell's voltage and current. */
export function getDefaultSignals(availableSignals, alert) {
  const evidenceSignals = alert?.evidence.map((item) => getEvidenceSignal(item, availableSignals)) ?? [];
  const preferredSignals = [
    ...evidenceSignals,
    "v_bat",
    availableSignals.includes("current") && !evidenceSignals.includes("v_prog") ? "current" : "v_prog",
  ];
  const defaultSignals = [...new Set(preferredSignals)].filter((signal) => availableSignals.includes(signal));
  return defaultSignals.length ? defaultSignals : availableSignals.slice(0, 2);
}

export function findNearestIndex(times, ts) {
  const nextIndex = times.findIndex((candidate) => candidate >= ts);
  if (nextIndex <= 0) return nextIndex === 0 ? 0 : times.length - 1;
  return ts - times[nextIndex - 1] < times[nextIndex] - ts ? nextIndex - 1 : nextIndex;
}
