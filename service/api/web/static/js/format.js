// Formats numbers and times for display. Times are in the browser's time zone, and an unknown value is a dash.

export const NO_VALUE = "–";
export const MINUTE = 60;
export const HOUR = 3600;
export const DAY = 86400;

const MAX_AGE_WITHOUT_YEAR_S = 300 * DAY; // beyond this, a date without a year is ambiguous
const DECIMALS_BY_UNIT = { V: 2, W: 2, "°C": 0, "%": 0, "% of set": 0, mA: 0, mAh: 0, mΩ: 0 };

export const formatCount = (number) => number.toLocaleString("en");
export const formatCountWithNoun = (number, noun) => `${formatCount(number)} ${noun}${number === 1 ? "" : "s"}`;
export const toEpochSeconds = (time) => (typeof time === "number" ? time : Date.parse(time) / 1000);

const formatFixed = (value, decimals) =>
  value
    .toFixed(decimals)
    .replace(/^-(?=[0.]+$)/, "")
    .replace("-", "−");

/** Formats `value` with its `unit`. `extraDecimals` adds precision, for comparing a reading with a limit. */
export function formatQuantity(value, unit = "", extraDecimals = 0) {
  if (value == null) return NO_VALUE;
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value === "string") return `${value} ${unit}`.trim();
  if (unit === "s") return formatDuration(value);
  if (unit === "A") return formatQuantity(value * 1000, "mA", value && Math.abs(value) < 0.01 ? 1 : 0);
  if (unit === "Ω" && Math.abs(value) < 1) return formatQuantity(value * 1000, "mΩ");
  const digits =
    unit in DECIMALS_BY_UNIT
      ? formatFixed(value, DECIMALS_BY_UNIT[unit] + extraDecimals)
      : String(Number(value.toPrecision(3))).replace("-", "−");
  return `${digits}${unit.startsWith("%") ? "" : "\u00a0"}${unit}`.trim();
}

/** Returns `text` with a non-breaking space between each number and its unit. */
export const insertNonBreakingSpaces = (text) => text.replace(/(?<=\d) (?=(?:m?V|m?Ah?|W|°C|Ω|s|h|min)(?![\w']))/g, "\u00a0");

export function formatDuration(seconds) {
  if (seconds == null) return NO_VALUE;
  const minutes = Math.round(seconds / MINUTE);
  if (seconds < MINUTE) return `${seconds < 10 ? Number(seconds.toFixed(1)) : Math.floor(seconds)}\u00a0s`;
  if (minutes < 60) return `${minutes}\u00a0min`;
  if (seconds >= 2 * DAY) return `${Math.round(seconds / DAY)}\u00a0days`;
  const hours = `${Math.floor(minutes / 60)}\u00a0h`;
  return minutes % 60 ? `${hours} ${minutes % 60}\u00a0min` : hours;
}

export function formatRelativeTime(time) {
  const seconds = Date.now() / 1000 - toEpochSeconds(time);
  if (seconds < -MINUTE) return formatDateTime(time);
  if (seconds < MINUTE) return "just now";
  return `${formatDuration(seconds < HOUR ? seconds : Math.round(seconds / HOUR) * HOUR)} ago`;
}

const createTimeFormatter = (options) => {
  const dateTimeFormat = new Intl.DateTimeFormat("en-GB", options);
  return (time) => dateTimeFormat.format(toEpochSeconds(time) * 1000);
};
const DATE_OPTIONS = { day: "numeric", month: "short" };
const TIME_OPTIONS = { hour: "2-digit", minute: "2-digit" };

export const formatDay = createTimeFormatter(DATE_OPTIONS);
export const formatUtcDay = createTimeFormatter({ ...DATE_OPTIONS, timeZone: "UTC" });
export const formatUtcDate = createTimeFormatter({ ...DATE_OPTIONS, year: "numeric", timeZone: "UTC" });
export const formatUtcMonth = createTimeFormatter({ month: "short", year: "numeric", timeZone: "UTC" });
export const formatTime = createTimeFormatter(TIME_OPTIONS);
export const formatTimeWithSeconds = createTimeFormatter({ ...TIME_OPTIONS, second: "2-digit" });
const formatWithoutYear = createTimeFormatter({ ...DATE_OPTIONS, ...TIME_OPTIONS });
const formatWithYear = createTimeFormatter({ ...DATE_OPTIONS, ...TIME_OPTIONS, year: "numeric" });
export const formatDateTime = (time) =>
  (Math.abs(Date.now() / 1000 - toEpochSeconds(time)) < MAX_AGE_WITHOUT_YEAR_S ? formatWithoutYear : formatWithYear)(time);
export const formatTimeRange = (from, to) =>
  `${formatDateTime(from)} – ${formatDay(from) === formatDay(to) && to - from < DAY ? formatTime(to) : formatDateTime(to)}`;
export const formatFullTimestamp = createTimeFormatter({
  ...DATE_OPTIONS,
  ...TIME_OPTIONS,
  year: "numeric",
  second: "2-digit",
  timeZoneName: "short",
});
