// Code shared by all plots: axes, zooming by drag, and a uPlot instance that follows its container's size and the
// theme.

import { addThemeListener, resolveThemeColour } from "./theme.js";
import { html, useLayoutEffect, useRef } from "./ui.js";

export const FONT_FAMILY = 'Inter, system-ui, "Segoe UI", sans-serif';
const AXIS_WIDTH_PX = 48; // this and RIGHT_MARGIN_PX must match the margins of .lanes in chart.css
const RIGHT_MARGIN_PX = 8;
const TIME_AXIS_HEIGHT_PX = 28;
const DIGIT_WIDTH_PX = 7;
const MIN_DRAG_PX = 8; // a shorter drag is a click

/**
 * Returns a uPlot tick formatter that calls `formatTick(tick, step)`, and omits a label that the right edge would clip.
 */
export const createTickFormatter = (formatTick) => (plot, ticks, _axis, space, step) => {
  const getDistanceToEdge = (tick) => ((plot.scales.x.max - tick) / step) * space + RIGHT_MARGIN_PX;
  return ticks.map((tick) =>
    getDistanceToEdge(tick) < (formatTick(tick, step).length * DIGIT_WIDTH_PX) / 2 ? null : formatTick(tick, step),
  );
};

export function formatValueTicks(unit, ticks) {
  if (!unit) return ticks.map((tick) => (tick ? "on" : "off"));
  const values = ticks.map((tick) => Number((unit === "A" ? tick * 1000 : tick).toFixed(4)));
  const decimals = Math.max(0, ...values.map((value) => String(value).split(".")[1]?.length ?? 0));
  return values.map((value) => value.toFixed(decimals).replace("-", "−"));
}

/** Calls `draw` clipped to the plot area, with coordinates in CSS pixels from the area's top left corner. */
export function drawInPlotArea(plot, draw) {
  const { ctx, bbox } = plot;
  const pixelRatio = uPlot.pxRatio;
  const [width, height] = [bbox.width / pixelRatio, bbox.height / pixelRatio];
  ctx.save();
  ctx.translate(bbox.left, bbox.top);
  ctx.scale(pixelRatio, pixelRatio);
  ctx.beginPath();
  ctx.rect(0, 0, width, height);
  ctx.clip();
  draw({ ctx, width, height, x: (ts) => plot.valToPos(ts, "x"), y: (value) => plot.valToPos(value, "y") });
  ctx.restore();
}

export function drawLine(ctx, stroke, dash, [x0, y0, x1, y1]) {
  Object.assign(ctx, { strokeStyle: stroke, lineWidth: 1 });
  ctx.setLineDash(dash);
  ctx.beginPath();
  ctx.moveTo(x0, y0);
  ctx.lineTo(x1, y1);
  ctx.stroke();
  ctx.setLineDash([]);
}

/**
 * Returns the indexes of samples with a gap on both sides. No line passes through them, so they are drawn as points.
 */
export function findIsolatedSamples(plot, seriesIndex) {
  const values = plot.data[seriesIndex];
  const isGap = (index) => index < 0 || index >= values.length || values[index] === null;
  return values.flatMap((value, index) => (value != null && isGap(index - 1) && isGap(index + 1) ? [index] : []));
}

/** Returns uPlot options, extended with one plot type's axis options and hooks. `propsRef.current` holds its props. */
export function buildPlotOptions(propsRef, getColour, { getValueRange, timeAxis, valueAxis, hooks, ...rest }) {
  const hasTimeAxis = propsRef.current.hasTimeAxis;
  const axis = { font: `11px ${FONT_FAMILY}`, stroke: () => getColour("muted"), ticks: { show: false } };
  const zoomToSelection = (plot) => {
    const { left, width } = plot.select;
    if (width >= MIN_DRAG_PX) propsRef.current.onZoom([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
  };
  return {
    ...rest,
    legend: { show: false },
    padding: [4, RIGHT_MARGIN_PX, hasTimeAxis ? 0 : 4, 0],
    cursor: { x: false, y: false, points: { show: false }, drag: { x: true, y: false, setScale: false } },
    scales: { x: { range: () => propsRef.current.range }, y: { range: (_plot, low, high) => getValueRange(low, high) } },
    axes: [
      { ...axis, show: hasTimeAxis, size: TIME_AXIS_HEIGHT_PX, space: 72, grid: { show: false }, ...timeAxis },
      { ...axis, size: AXIS_WIDTH_PX, space: 28, grid: { stroke: () => getColour("grid"), width: 1 }, ...valueAxis },
    ],
    hooks: { ...hooks, setSelect: [zoomToSelection] },
  };
}

/**
 * Returns `{ plotRef, element }`. The uPlot instance is created from `buildOptions(propsRef, getColour)` and `data`,
 * and recreated when `dependencies` change.
 */
export function usePlot(props, buildOptions, data, dependencies) {
  const height = props.height + (props.hasTimeAxis ? TIME_AXIS_HEIGHT_PX : 0);
  const containerRef = useRef();
  const plotRef = useRef();
  const propsRef = useRef();
  propsRef.current = props;

  useLayoutEffect(() => {
    let colourCache = {};
    const getColour = (name) => (colourCache[name] ??= resolveThemeColour(name));
    const getSize = () => ({ width: containerRef.current.clientWidth, height });
    const instance = new uPlot({ ...buildOptions(propsRef, getColour), ...getSize() }, data, containerRef.current);
    const resizeObserver = new ResizeObserver(() => instance.setSize(getSize()));
    resizeObserver.observe(containerRef.current);
    const removeThemeListener = addThemeListener(() => {
      colourCache = {};
      instance.redraw(true, true);
    });
    plotRef.current = instance;
    return () => {
      removeThemeListener();
      resizeObserver.disconnect();
      instance.destroy();
    };
  }, [...dependencies, height, props.hasTimeAxis]);

  return { plotRef, element: html`<div class="plot" ref=${containerRef} style=${{ height: `${height}px` }} />` };
}
