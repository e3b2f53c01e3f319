// Formats a cell's estimates. The twin estimates from its latest sample, so that sample's age is subtracted from the
// time remaining.

import { DAY, HOUR, MINUTE, NO_VALUE, formatDuration, formatQuantity, toEpochSeconds } from "./format.js";

/** Formats `seconds`, rounded to whole hours from 3 hours on, because a long forecast is not accurate to the minute. */
export const formatApproximateDuration = (seconds) =>
  formatDuration(seconds >= 3 * HOUR && seconds < 2 * DAY ? Math.round(seconds / HOUR) * HOUR : Math.max(seconds, MINUTE));

/** Joins two formatted quantities into a range, with a shared unit written once. Returns "" if they are equal. */
function formatRange(lower, upper) {
  if (lower === upper) return "";
  const [, number, unit] = lower.match(/^([\d.]+)(\D+)$/) ?? [];
  return `${unit === upper.replace(/^[\d.]+/, "") ? number : lower} to ${upper}`;
}

export function formatChargeRange({ state_of_charge_range: range }) {
  return range ? formatRange(...range.map((percent) => formatQuantity(percent, "%"))) : "";
}

/**
 * Returns the strings `{ text, suffix, range }` as of `now`, in epoch seconds. `suffix` follows `text`, and `range` may
 * be empty. Without a forecast, as for a full cell, `text` is a dash and the others are empty.
 */
export function formatTimeRemaining({ estimates, ts }, now = Date.now() / 1000) {
  const until = estimates.time_to_empty_s != null ? "empty" : estimates.time_to_full_s > 0 && "full";
  if (!until || !ts) return { text: NO_VALUE, suffix: "", range: "" };
  const sampleAge = Math.max(0, now - toEpochSeconds(ts));
  const seconds = estimates[`time_to_${until}_s`] - sampleAge;
  if (seconds <= 0)
    return { text: `Likely ${until}`, suffix: seconds < -MINUTE ? `for ${formatApproximateDuration(-seconds)}` : "", range: "" };
  const [lower, upper] = estimates[`time_to_${until}_range_s`]?.map((bound) => bound - sampleAge) ?? [];
  const range =
    upper === undefined
      ? ""
      : lower > 0
        ? formatRange(formatApproximateDuration(lower), formatApproximateDuration(upper))
        : `up to ${formatApproximateDuration(upper)}`;
  return { text: formatApproximateDuration(seconds), suffix: `to ${until}`, range };
}
