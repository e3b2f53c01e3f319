// A device's signals on a shared time axis: a lane for phases, a lane for each fault, and a pane for each signal.

import { EmptyState, IconButton, PhaseLabel } from "./components.js";
import { interpolateForecast } from "./forecast.js";
import { MINUTE, NO_VALUE, formatDateTime, formatDuration, formatFullTimestamp, formatQuantity, formatTimeRange } from "./format.js";
import { PHASES, SIGNALS, getAlertLabel, getPhaseLabel, getSignalLabel, getSignalUnit } from "./labels.js";
import { buildPane, findNearestIndex, getDefaultSignals } from "./panes.js";
import { Plot } from "./plot.js";
import { html, useMemo, useRef, useState } from "./ui.js";

const MIN_RANGE_S = 10;
const MAX_ALERT_PADDING_RATIO = 0.15; // of the samples' time span, so that a long gap does not compress them
const MAX_FORECAST_PADDING_RATIO = 0.75; // of the same span; a longer forecast is clipped
const ARROW_KEY_STEP_COUNT = 100; // arrow key presses that move the cursor across the chart

/** Returns the time range of the samples, extended to include the forecast or an alert raised after the last sample. */
function getDefaultRange(chart) {
  const lastTs = chart.ts.at(-1);
  const firstTs = Math.min(chart.ts[0], lastTs - MINUTE);
  const lastRaisedTs = Math.max(lastTs, ...chart.alerts.map((mark) => mark.raised));
  const clampEnd = (end, paddingRatio) => Math.min(end, lastTs + paddingRatio * (lastTs - firstTs));
  return [
    firstTs,
    Math.max(clampEnd(lastRaisedTs, MAX_ALERT_PADDING_RATIO), clampEnd(chart.forecast?.ts.at(-1) ?? lastTs, MAX_FORECAST_PADDING_RATIO)),
  ];
}

const getPercentOfRange = ([from, to], ts) => 100 * Math.min(1, Math.max(0, (ts - from) / (to - from)));

/**
 * Returns the CSS style that positions the interval from `start` to `end` in a lane. Without `end`, it is one instant.
 */
export function getLaneStyle(range, start, end) {
  const left = getPercentOfRange(range, start);
  return { "--left": `${left}%`, width: end && `${getPercentOfRange(range, end) - left}%` };
}

/** Renders a lane for each fault in `marks`. `getMarkEnd(mark)` returns the time at which a mark's bar ends. */
export function FaultLanes({ marks, range, getMarkEnd, getMarkLink }) {
  const toPercent = (ts) => getPercentOfRange(range, ts);
  const renderMark = (mark, _index, laneMarks) => {
    const endText = mark.cleared ? `to ${formatDateTime(mark.cleared)}` : "and still active";
    const title = `${getAlertLabel(mark)}, from ${formatDateTime(mark.since)} ${endText}`;
    const isShort = laneMarks.length === 1 && toPercent(getMarkEnd(mark)) - toPercent(mark.since) < 35;
    const labelClass = !isShort ? "" : toPercent(mark.since) > 40 ? "named-before" : "named-after";
    return html`<a key=${mark.raised} class="span ${mark.severity} ${labelClass}" style=${getLaneStyle(range, mark.since, getMarkEnd(mark))}
      href=${getMarkLink?.(mark)} title=${title}><span>${getAlertLabel(mark)}</span></a>`;
  };
  return [...new Set(marks.map((mark) => mark.fault))].map(
    (fault) => html`<div class="lane faults" key=${fault}>${marks.filter((mark) => mark.fault === fault).map(renderMark)}</div>`,
  );
}

function Lanes({ chart, range, isZoomed, getMarkLink }) {
  const [from, to] = range;
  const getMarkEnd = (mark) => mark.cleared ?? (chart.forecast ? Math.max(chart.ts.at(-1), mark.raised) : to); // a bar does not extend into the forecast
  const marks = chart.alerts.filter((mark) => (mark.since <= to || !isZoomed) && getMarkEnd(mark) >= from);
  return html`<div class="lanes">
    <${FaultLanes} marks=${marks} range=${range} getMarkEnd=${getMarkEnd} getMarkLink=${getMarkLink} />
    <div class="lane phases">
      ${chart.phases
        .filter((band) => band.end > from && band.start < to)
        .map(
          (band) => html`<span class="span phase-${band.phase}" style=${getLaneStyle(range, band.start, band.end)}
            title="${getPhaseLabel(band.phase)} for ${formatDuration(band.end - band.start)}"><span>${getPhaseLabel(band.phase)}</span></span>`,
        )}
    </div>
  </div>`;
}

const formatForecastValue = ({ value, low, high }) =>
  `about ${formatQuantity(value, "V")} (${low.toFixed(2)} to ${formatQuantity(high, "V")})`;

function Pane({ pane, isFirst, cursorIndex, forecastRow, ...sharedProps }) {
  const unit = getSignalUnit(pane.signal);
  const value = pane.values[cursorIndex];
  const reading = value == null ? NO_VALUE : formatQuantity(unit ? value : value > 0, unit, 1);
  const height = !unit ? 48 : isFirst ? 190 : 130;
  return html`<div class="pane" data-signal=${pane.signal}>
    <h3>
      ${getSignalLabel(pane.signal)} <small>${unit === "A" ? "mA" : unit}</small>
      ${cursorIndex !== null && html`<b class="reading">${reading}</b>`}
      ${forecastRow && pane.forecast && html`<b class="reading">${formatForecastValue(forecastRow)}</b>`}
    </h3>
    <${Plot} ...${pane} ...${sharedProps} height=${height} />
  </div>`;
}

/**
 * `zoom` is [from, to] in epoch seconds, or null to show all of `chart`; `onZoom` is called to change it.
 *
 * If `alert` is given, its evidence is drawn on the curves, using the twin's `learned` values. `getMarkLink(mark)`
 * returns the URL of an alert mark. Children are rendered in the toolbar.
 */
export function Chart({ chart, zoom, onZoom, alert, learned, getMarkLink, children }) {
  const [selectedSignals, setSelectedSignals] = useState(null);
  const [pointerTs, setPointerTs] = useState(null);
  const areaRef = useRef();
  const availableSignals = Object.keys(SIGNALS).filter((signal) => signal in chart.series);
  const visibleSignals =
    selectedSignals?.filter((signal) => availableSignals.includes(signal)) ?? getDefaultSignals(availableSignals, alert);
  const panes = useMemo(() => {
    const isGapByIndex = chart.ts.map((_, index) => availableSignals.every((signal) => chart.series[signal][index] === null));
    return visibleSignals.map((signal) => buildPane(signal, { chart, alert, learned, isGapByIndex }));
  }, [chart, alert, visibleSignals.join()]);

  const hasSamples = chart.ts.length > 0;
  const range = zoom ?? (hasSamples ? getDefaultRange(chart) : null);
  const [from, to] = range ?? [];
  const width = to - from;
  const forecastRow = pointerTs > chart.ts.at(-1) ? interpolateForecast(chart.forecast, pointerTs) : null;
  const cursorIndex = pointerTs === null || !hasSamples || forecastRow ? null : findNearestIndex(chart.ts, pointerTs);
  const cursorTs = forecastRow?.ts ?? chart.ts[cursorIndex];
  const zoomTo = ([start, end]) => onZoom([start, Math.max(end, start + MIN_RANGE_S)]);
  const createRangeShift = (left, right) => () => zoomTo([from + left * width, to + right * width]);
  const [zoomIn, zoomOut] = [createRangeShift(0.25, -0.25), createRangeShift(-0.5, 0.5)];
  const createCursorStep = (direction) => () => {
    const nextTs = pointerTs === null ? chart.ts.at(-1) : pointerTs + (direction * width) / ARROW_KEY_STEP_COUNT;
    setPointerTs(Math.min(to, Math.max(from, nextTs)));
  };
  const keyHandlers = {
    ArrowLeft: createCursorStep(-1),
    ArrowRight: createCursorStep(1),
    "+": zoomIn,
    "=": zoomIn,
    "-": zoomOut,
    0: () => onZoom(null),
  };
  const handleKeyDown = (event) => {
    if (!(event.key in keyHandlers) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keyHandlers[event.key]();
  };
  const handlePointerMove = (event) => {
    const box = areaRef.current.getBoundingClientRect();
    const fraction = (event.clientX - box.left) / box.width;
    setPointerTs(fraction >= 0 && fraction <= 1 ? from + fraction * width : null);
  };
  const toggleSignal = (signal) =>
    setSelectedSignals(
      visibleSignals.includes(signal) ? visibleSignals.filter((otherSignal) => otherSignal !== signal) : [...visibleSignals, signal],
    );
  const clearPointer = () => setPointerTs(null);

  return html`<div class="chart">
    <div class="toolbar">
      ${children}
      <span class="when">${forecastRow ? `Forecast for ${formatDateTime(cursorTs)}` : cursorIndex !== null ? formatFullTimestamp(cursorTs) : range && formatTimeRange(from, to)}</span>
      ${zoom && html`<button type="button" class="link" onClick=${() => onZoom(null)}>Reset zoom</button>`}
      ${
        range &&
        html`<div class="segments" role="group" aria-label="Move and zoom">
        <${IconButton} icon="left" label="Earlier" onClick=${createRangeShift(-0.5, -0.5)} />
        <${IconButton} icon="minus" label="Zoom out" onClick=${zoomOut} />
        <${IconButton} icon="plus" label="Zoom in" onClick=${zoomIn} />
        <${IconButton} icon="right" label="Later" onClick=${createRangeShift(0.5, 0.5)} />
      </div>`
      }
    </div>
    ${!hasSamples && html`<${EmptyState}>No samples in this range.<//>`}
    ${
      hasSamples &&
      html`<div class="panes" tabindex="0" role="group" aria-label="Curves. The arrow keys read values; plus and minus zoom."
        onKeyDown=${handleKeyDown} onPointerMove=${handlePointerMove} onPointerDown=${handlePointerMove} onMouseLeave=${clearPointer}
        onBlur=${clearPointer}
        onDblClick=${() => onZoom(null)}>
        <${Lanes} chart=${chart} range=${range} isZoomed=${Boolean(zoom)} getMarkLink=${getMarkLink} />
        ${panes.map(
          (
            pane,
          ) => html`<${Pane} key=${pane.signal} pane=${pane} isFirst=${pane === panes[0]} cursorIndex=${cursorIndex}
            forecastRow=${forecastRow}
            ts=${chart.ts} range=${range} bands=${chart.phases} marks=${chart.alerts} hasTimeAxis=${pane === panes.at(-1)}
            onZoom=${zoomTo} />`,
        )}
        <div class="crosshair" ref=${areaRef}>
          ${cursorTs !== undefined && html`<i style=${{ left: `${(100 * (cursorTs - from)) / width}%` }} />`}
        </div>
      </div>
      <footer>
        <div class="legend">
          ${Object.keys(PHASES)
            .filter((phase) => chart.phases.some((band) => band.phase === phase))
            .map((phase) => html`<${PhaseLabel} key=${phase} phase=${phase} />`)}
          ${chart.forecast && visibleSignals.includes("v_bat") && html`<span class="forecast">Forecast to ${chart.forecast.until}, with its range</span>`}
        </div>
        <div class="signals" role="group" aria-label="Signals to draw">
          ${availableSignals.map(
            (signal) => html`<button type="button" key=${signal} class="pill" title=${getSignalLabel(signal)}
              aria-pressed=${visibleSignals.includes(signal)} onClick=${() => toggleSignal(signal)}>${signal}</button>`,
          )}
        </div>
      </footer>`
    }
  </div>`;
}
