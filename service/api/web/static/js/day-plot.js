// Plots one daily metric: a line for each device, and a vertical marker at each cell replacement or board change.

import {
  buildPlotOptions,
  createTickFormatter,
  drawInPlotArea,
  drawLine,
  findIsolatedSamples,
  formatValueTicks,
  usePlot,
} from "./canvas.js";
import { DAY, formatUtcDay, formatUtcMonth } from "./format.js";
import { useLayoutEffect } from "./ui.js";

const HEIGHT_PX = 140;
const TICK_STEPS_S = [1, 2, 3, 7, 14, 30, 60, 90, 180, 365, 730, 1825].map((days) => days * DAY); // uPlot treats 30 days as a month
const DASH_PATTERNS = [[], [], [7, 3], [2, 3], [9, 3, 2, 3]]; // lines must be distinguishable without colour

function getValueRange({ minSpan, startsAtZero }, low, high) {
  if (low == null) return [0, minSpan];
  if (startsAtZero) return [-0.04, 1.1].map((factor) => factor * Math.max(high, minSpan));
  const halfSpan = 0.6 * Math.max(high - low, minSpan);
  return [(low + high) / 2 - halfSpan, (low + high) / 2 + halfSpan];
}

function buildOptions(propsRef, getColour) {
  const { metric, lines, band } = propsRef.current;
  const buildSeries = (_values, index) => {
    const getStroke = () => getColour(`series-${index}`);
    const dash = DASH_PATTERNS[index].map((length) => length * uPlot.pxRatio);
    return { stroke: getStroke, dash, width: 1.8, points: { show: false, filter: findIsolatedSamples, size: 5, fill: getStroke } };
  };
  const bandSeries = band ? band.map(() => ({ stroke: "transparent", points: { show: false } })) : [];
  const drawChangeMarkers = ({ ctx, height, x }) => {
    for (const { ts, index } of propsRef.current.changeMarkers)
      drawLine(ctx, getColour(lines.length > 1 ? `series-${index}` : "rule"), [3, 3], [x(ts), 0, x(ts), height]);
  };
  return buildPlotOptions(propsRef, getColour, {
    tzDate: (ts) => uPlot.tzDate(new Date(ts * 1000), "Etc/UTC"),
    series: [{}, ...lines.map(buildSeries), ...bandSeries],
    bands: band ? [{ series: [2, 3], fill: () => getColour("day-range") }] : [],
    getValueRange: (low, high) => getValueRange(metric, low, high),
    timeAxis: {
      incrs: TICK_STEPS_S,
      values: createTickFormatter((tick, step) => (step >= 28 * DAY ? formatUtcMonth : formatUtcDay)(tick)),
    },
    valueAxis: { values: (_plot, ticks) => formatValueTicks(metric.unit, ticks) },
    hooks: { draw: [(plot) => drawInPlotArea(plot, drawChangeMarkers)] },
  });
}

/**
 * Props: metric, ts, lines, band (the maxima and minima of a single line), changeMarkers, range, hasTimeAxis, onZoom.
 */
export function DayPlot(props) {
  const { ts, lines, band, changeMarkers, range } = props;
  const data = [ts, ...lines, ...(band || [])];
  const { plotRef, element } = usePlot({ ...props, height: HEIGHT_PX }, buildOptions, data, [data.length, lines.length]);
  useLayoutEffect(() => plotRef.current.setData(data), [ts, lines, band, changeMarkers, ...range]);
  return element;
}
