// Converts the V_BAT forecast into chart rows of { ts, value, low, high }.

const getRow = (forecast, index) => ({
  ts: forecast.ts[index],
  value: forecast.v_bat[index],
  low: forecast.low[index],
  high: forecast.high[index],
});

/** Returns the row at `ts` by linear interpolation, or null if `forecast` does not cover `ts`. */
export function interpolateForecast(forecast, ts) {
  if (!forecast || !(ts >= forecast.ts[0] && ts <= forecast.ts.at(-1))) return null;
  const nextIndex = forecast.ts.findIndex((rowTs) => rowTs >= ts);
  if (forecast.ts[nextIndex] === ts) return getRow(forecast, nextIndex);
  const [previousRow, nextRow] = [getRow(forecast, nextIndex - 1), getRow(forecast, nextIndex)];
  const fraction = (ts - previousRow.ts) / (nextRow.ts - previousRow.ts);
  return Object.fromEntries(Object.keys(previousRow).map((key) => [key, previousRow[key] + fraction * (nextRow[key] - previousRow[key])]));
}

/** Returns the rows from `from` to `to`, with interpolated rows at both ends. */
export function getForecastRows(forecast, [from, to]) {
  if (!forecast) return [];
  const innerTimes = forecast.ts.filter((ts) => ts > from && ts < to);
  return [from, ...innerTimes, to].map((ts) => interpolateForecast(forecast, ts)).filter(Boolean);
}

/**
 * Returns the time at which the forecast line ends. It ends when the cell is empty, although the uncertainty band
 * continues.
 */
export const getForecastLineEnd = ({ until, ts, v_bat: volts }) => (until === "empty" ? ts[volts.indexOf(volts.at(-1))] : ts.at(-1));
