// Plots one signal, with phase bands behind it and limits and evidence over it. uPlot draws the line and the axes.

import {
  FONT_FAMILY,
  buildPlotOptions,
  createTickFormatter,
  drawInPlotArea,
  drawLine,
  findIsolatedSamples,
  formatValueTicks,
  usePlot,
} from "./canvas.js";
import { getForecastLineEnd, getForecastRows } from "./forecast.js";
import { DAY, MINUTE, formatDay, formatTime, formatTimeWithSeconds } from "./format.js";
import { getSignalUnit } from "./labels.js";
import { useLayoutEffect } from "./ui.js";

const LABEL_HEIGHT_PX = 13;
// The minimum range of the value axis by unit, so that ADC noise on a constant signal is not magnified.
const MIN_AXIS_SPANS = { V: 0.2, A: 0.02, "°C": 5 };

function getValueRange({ signal, limitLines, points, forecast, range }, low, high) {
  const unit = getSignalUnit(signal);
  if (!unit) return [-0.3, 1.3];
  const forecastBounds = getForecastRows(forecast, range).flatMap((row) => [row.low, row.high]);
  const requiredValues = [low, high, unit === "A" ? 0 : null, ...forecastBounds, ...points.map((point) => point.value)];
  const values = [
    ...requiredValues,
    ...limitLines.filter((limitLine) => limitLine.isAlwaysVisible).map((limitLine) => limitLine.value),
  ].filter(Number.isFinite);
  if (!values.length) return [0, 1];
  const [bottom, top] = [Math.min(...values), Math.max(...values)];
  const height = Math.max(top - bottom, MIN_AXIS_SPANS[unit]);
  if (bottom === 0) return [-0.04 * height, 1.16 * height];
  const middle = (bottom + top) / 2;
  return [middle - 0.58 * height, middle + 0.64 * height];
}

const formatTimeTicks = createTickFormatter((tick, step) =>
  (step < MINUTE ? formatTimeWithSeconds : step >= DAY || formatTime(tick) === "00:00" ? formatDay : formatTime)(tick),
);

function drawLabel(ctx, text, fill, outline, left, bottom) {
  Object.assign(ctx, { fillStyle: fill, strokeStyle: outline, lineWidth: 3, lineJoin: "round" });
  Object.assign(ctx, { textAlign: "left", textBaseline: "bottom" });
  ctx.strokeText(text, left, bottom);
  ctx.fillText(text, left, bottom);
}

function drawPhaseBands({ ctx, height, x }, { bands }, getColour) {
  ctx.globalAlpha = 0.09;
  for (const band of bands) {
    ctx.fillStyle = getColour(`phase-${band.phase}`);
    ctx.fillRect(x(band.start), 0, x(band.end) - x(band.start), height);
  }
}

function drawForecast({ ctx, x, y }, { forecast, range }, getColour) {
  const rows = getForecastRows(forecast, range);
  if (!rows.length) return;
  const addPathPoints = (pathRows, key) => pathRows.forEach((row) => ctx.lineTo(x(row.ts), y(row[key])));
  Object.assign(ctx, { fillStyle: getColour("accent"), strokeStyle: getColour("accent"), lineWidth: 1.6, globalAlpha: 0.16 });
  ctx.beginPath();
  addPathPoints(rows, "high");
  addPathPoints(rows.toReversed(), "low");
  ctx.fill();
  ctx.globalAlpha = 1;
  ctx.setLineDash([6, 4]);
  ctx.beginPath();
  addPathPoints(
    rows.filter((row) => row.ts <= getForecastLineEnd(forecast)),
    "value",
  );
  ctx.stroke();
}

function drawOnsets({ ctx, height, x }, { marks }, getColour) {
  for (const mark of marks) {
    const onsetX = Math.round(x(mark.since)) - 0.5;
    drawLine(ctx, getColour(mark.severity), [], [onsetX, 0, onsetX, height]);
  }
}

/**
 * Draws each limit line, and its label above or below either end, where it overlaps the fewest lines and curve points.
 */
function drawLimitLines({ ctx, width, height, x, y }, { limitLines, ts, values }, getColour) {
  ctx.font = `11px ${FONT_FAMILY}`;
  const curve = values.flatMap((value, index) => (value == null ? [] : [[x(ts[index]), y(value)]]));
  const placedLabels = [];
  const isFree = ({ left, right, bottom }) =>
    bottom >= LABEL_HEIGHT_PX - 2 &&
    bottom <= height &&
    !placedLabels.some(
      (placedLabel) => Math.abs(placedLabel.bottom - bottom) < LABEL_HEIGHT_PX && placedLabel.left < right && left < placedLabel.right,
    );
  const countCoveredPoints = ({ left, right, bottom }) =>
    curve.filter(([px, py]) => px >= left && px <= right && py <= bottom && py >= bottom - LABEL_HEIGHT_PX).length;
  const countCrossedLines = ({ bottom }) =>
    limitLines.filter((limitLine) => y(limitLine.value) < bottom && y(limitLine.value) > bottom - LABEL_HEIGHT_PX).length;
  for (const limitLine of limitLines) {
    const lineY = Math.round(y(limitLine.value)) + 0.5;
    if (!(lineY > 0 && lineY < height)) continue;
    drawLine(ctx, getColour(limitLine.variant ?? "rule"), [4, 4], [0, lineY, width, lineY]);
    const text = `${limitLine.name} ${limitLine.text}`;
    const textWidth = ctx.measureText(text).width;
    const [position] = [6, width - textWidth - 6]
      .flatMap((left) => [lineY - 2, lineY + LABEL_HEIGHT_PX + 2].map((bottom) => ({ left, right: left + textWidth, bottom })))
      .filter(isFree)
      .sort(
        (first, second) => countCrossedLines(first) - countCrossedLines(second) || countCoveredPoints(first) - countCoveredPoints(second),
      );
    if (!position) continue;
    placedLabels.push(position);
    drawLabel(ctx, text, getColour(limitLine.variant ?? "muted"), getColour("surface"), position.left, position.bottom);
  }
}

/** Draws each evidence point, and its label above or below it, where it does not overlap a limit line. */
function drawEvidence({ ctx, width, height, x, y }, { limitLines, points }, getColour) {
  ctx.font = `600 12px ${FONT_FAMILY}`;
  for (const point of points) {
    if (!(x(point.ts) >= 0 && x(point.ts) <= width + 1)) continue;
    const [left, top] = [Math.min(x(point.ts), width - 5), y(point.value)];
    Object.assign(ctx, { fillStyle: getColour(point.variant), strokeStyle: getColour("surface"), lineWidth: 2 });
    ctx.beginPath();
    ctx.arc(left, top, 5, 0, 2 * Math.PI);
    ctx.fill();
    ctx.stroke();
    const labelLeft = Math.min(left + 8, width - ctx.measureText(point.text).width - 4);
    const candidatePositions = [top - 6, top + 20, top + 30, top - 16].filter((bottom) => bottom >= LABEL_HEIGHT_PX && bottom <= height);
    const isClear = (bottom) =>
      limitLines.every((limitLine) => Math.abs(bottom - LABEL_HEIGHT_PX / 2 - y(limitLine.value)) > LABEL_HEIGHT_PX / 2);
    drawLabel(
      ctx,
      point.text,
      getColour(point.variant),
      getColour("surface"),
      labelLeft,
      candidatePositions.find(isClear) ?? candidatePositions[0],
    );
  }
}

function buildOptions(propsRef, getColour) {
  const unit = getSignalUnit(propsRef.current.signal);
  const getStroke = () => getColour(unit === "A" ? "line-current" : "line");
  const createDrawHooks = (...drawFunctions) =>
    drawFunctions.map((draw) => (plot) => drawInPlotArea(plot, (area) => draw(area, propsRef.current, getColour)));
  const paths = unit ? undefined : uPlot.paths.stepped({ align: 1 });
  return buildPlotOptions(propsRef, getColour, {
    series: [{}, { stroke: getStroke, width: 1.6, paths, points: { show: false, filter: findIsolatedSamples, size: 4, fill: getStroke } }],
    getValueRange: (low, high) => getValueRange(propsRef.current, low, high),
    timeAxis: { values: formatTimeTicks },
    valueAxis: { splits: unit ? undefined : () => [0, 1], values: (_plot, ticks) => formatValueTicks(unit, ticks) },
    hooks: { drawClear: createDrawHooks(drawPhaseBands), draw: createDrawHooks(drawForecast, drawOnsets, drawLimitLines, drawEvidence) },
  });
}

/** Props: signal, ts, values, range, bands, marks, limitLines, points, forecast, height, hasTimeAxis, onZoom. */
export function Plot(props) {
  const { signal, ts, values, range, bands, marks, limitLines, points, forecast } = props;
  const { plotRef, element } = usePlot(props, buildOptions, [ts, values], [signal]);
  useLayoutEffect(() => plotRef.current.setData([ts, values]), [ts, values, ...range, bands, marks, limitLines, points, forecast]);
  return element;
}
