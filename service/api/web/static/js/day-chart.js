// Daily metrics of one or several devices on a shared time axis: event lanes for each device, and a pane for each
// metric.

import { FaultLanes, getLaneStyle } from "./chart.js";
import { EmptyState, PhaseLabel } from "./components.js";
import { DayPlot } from "./day-plot.js";
import { DAY, HOUR, formatCount, formatDuration, formatQuantity, formatUtcDate, toEpochSeconds } from "./format.js";
import { describeEvent } from "./history.js";
import { CHARGING_PHASES, PHASES, getFaultLabel } from "./labels.js";
import { findNearestIndex } from "./panes.js";
import { buildAlertLink } from "./router.js";
import { html, useMemo, useRef, useState } from "./ui.js";

export const MAX_COMPARED_DEVICES = 5; // the number of distinguishable series colours

// `minSpan` is the minimum range of the value axis, so that noise on a constant metric is not magnified.
const METRICS = {
  voltage: { name: "Cell voltage", unit: "V", minSpan: 0.2, getValue: (day) => day.v_mean, isDefault: true },
  charged: { name: "Charge in", unit: "mAh", minSpan: 10, getValue: (day) => day.charged_mah, isDefault: true, startsAtZero: true },
  hours: {
    name: "Charging",
    unit: "h",
    minSpan: 1,
    getValue: (day) => CHARGING_PHASES.reduce((sum, phase) => sum + (day.hours[phase] ?? 0), 0),
    startsAtZero: true,
  },
  level: { name: "Charge left", unit: "%", minSpan: 100, getValue: (day) => day.state_of_charge, startsAtZero: true },
  capacity: { name: "Capacity", unit: "mAh", minSpan: 200, getValue: (day) => day.capacity_mah, isDefault: true },
  health: { name: "Health", unit: "%", minSpan: 10, getValue: (day) => day.state_of_health },
  resistance: {
    name: "Resistance",
    unit: "mΩ",
    minSpan: 50,
    getValue: (day) => day.resistance_ohm && 1000 * day.resistance_ohm,
    isDefault: true,
  },
};
const CHANGE_LABELS = { cell_replaced: "Cell replaced", board_changed: "Board changed" };

/** Returns a mark for each alert occurrence in `events`, which are newest first. Retracted alerts are omitted. */
function buildAlertMarks(events) {
  const clearEventsByFault = new Map();
  return events.flatMap((event) => {
    if (event.type === "alert_cleared") clearEventsByFault.set(event.fault, event);
    if (event.type !== "alert_raised") return [];
    const clearEvent = clearEventsByFault.get(event.fault);
    clearEventsByFault.delete(event.fault);
    return clearEvent?.retracted
      ? []
      : [
          {
            ...event,
            since: toEpochSeconds(event.since),
            raised: toEpochSeconds(event.ts),
            cleared: clearEvent && toEpochSeconds(clearEvent.ts),
          },
        ];
  });
}

/**
 * Returns `ts`, every UTC noon from the first day to the last, and for each history a row with its day at each noon. A
 * day without data is undefined.
 */
function alignDays(histories) {
  const daysByNoon = histories.map((history) => new Map(history.days.map((day) => [toEpochSeconds(day.day) + DAY / 2, day])));
  const noons = daysByNoon.flatMap((days) => [...days.keys()]);
  const firstNoon = Math.min(...noons);
  const ts = noons.length ? Array.from({ length: (Math.max(...noons) - firstNoon) / DAY + 1 }, (_, index) => firstNoon + index * DAY) : [];
  return { ts, rows: daysByNoon.map((days) => ts.map((noon) => days.get(noon))) };
}

const getChangeEvents = ({ events }) => events.filter((event) => event.type in CHANGE_LABELS);

function EventLanes({ history, index, range: [from, to], showsName }) {
  const now = Date.now() / 1000;
  const getMarkEnd = (mark) => mark.cleared ?? Math.max(mark.raised, Math.min(to, now));
  const marks = buildAlertMarks(history.events).filter((mark) => mark.since <= to && getMarkEnd(mark) >= from);
  const changes = getChangeEvents(history).filter((event) => toEpochSeconds(event.ts) >= from && toEpochSeconds(event.ts) <= to);
  const renderMarker = (event) => {
    const title = `${formatUtcDate(event.ts)}: ${describeEvent(event).slice(1).join(" · ")}`;
    return html`<i key=${event.id} class="pin ${event.type}" role="img" aria-label=${title} title=${title}
      style=${getLaneStyle([from, to], toEpochSeconds(event.ts))} />`;
  };
  if (!marks.length && !changes.length) return null;
  return html`<div class="lanes">
    ${showsName && html`<b class="series-${index} key">${history.name}</b>`}
    ${[...Map.groupBy(marks, (mark) => mark.fault)].map(
      ([fault, group]) => html`${group.length > 1 && html`<small>${getFaultLabel(fault)}, ${formatCount(group.length)} times</small>`}
        <${FaultLanes} marks=${group} range=${[from, to]} getMarkEnd=${getMarkEnd}
          getMarkLink=${(mark) => buildAlertLink(mark.alert_id)} />`,
    )}
    ${[...Map.groupBy(changes, (event) => event.type).values()].map((group) => html`<div class="lane pins">${group.map(renderMarker)}</div>`)}
  </div>`;
}

function Pane({ id, rows, cursorIndex, ...sharedProps }) {
  const metric = METRICS[id];
  const extractValues = (days, getValue) => days.map((day) => (day ? getValue(day) : null));
  const lines = useMemo(() => rows.map((days) => extractValues(days, metric.getValue)), [rows]);
  const hasBand = id === "voltage" && rows.length === 1;
  const band = useMemo(() => hasBand && ["v_max", "v_min"].map((field) => extractValues(rows[0], (day) => day[field])), [rows]);
  const renderReading = (line, index) =>
    html`<b class=${rows.length > 1 ? `series-${index} key` : ""}>
      ${formatQuantity(line[cursorIndex], metric.unit)}${band && line[cursorIndex] != null && ` (${band[1][cursorIndex].toFixed(2)} to ${formatQuantity(band[0][cursorIndex], "V")})`}
    </b>`;
  return html`<div class="pane" data-signal=${id}>
    <h2>
      ${metric.name} <small>${metric.unit}${id === "voltage" && (band ? ", mean and range" : ", mean")}</small>
      ${cursorIndex !== null && html`<span class="reading">${lines.map(renderReading)}</span>`}
    </h2>
    <${DayPlot} metric=${metric} lines=${lines} band=${band} ...${sharedProps} />
  </div>`;
}

/**
 * Each of `histories` is `{ id, name, days, events }`, with events newest first. Children are rendered in the toolbar.
 */
export function DayChart({ histories, children }) {
  const [selectedMetrics, setSelectedMetrics] = useState(null);
  const [zoom, setZoom] = useState(null);
  const [pointerTs, setPointerTs] = useState(null);
  const areaRef = useRef();
  const { ts, rows } = useMemo(() => alignDays(histories), [histories]);
  const changeMarkers = useMemo(
    () => histories.flatMap((history, index) => getChangeEvents(history).map((event) => ({ ts: toEpochSeconds(event.ts), index }))),
    [histories],
  );
  if (!ts.length)
    return html`<div class="chart"><div class="toolbar">${children}</div><${EmptyState}>No day in this time has samples.<//></div>`;

  const availableMetrics = Object.keys(METRICS).filter((id) =>
    histories.some((history) => history.days.some((day) => METRICS[id].getValue(day) != null)),
  );
  const defaultMetrics = availableMetrics.filter((id) => METRICS[id].isDefault);
  const visibleMetrics = availableMetrics.filter((id) =>
    (selectedMetrics ?? (defaultMetrics.length ? defaultMetrics : availableMetrics)).includes(id),
  );
  const range = zoom ?? [ts[0] - DAY / 2, Math.max(ts.at(-1) + DAY / 2, ...changeMarkers.map((marker) => marker.ts))]; // a change may be later than the last sample
  const [from, to] = range;
  const cursorIndex = pointerTs === null ? null : findNearestIndex(ts, pointerTs);
  const handlePointerMove = (event) => {
    const { left, width } = areaRef.current.getBoundingClientRect();
    setPointerTs(event.clientX < left ? null : from + ((event.clientX - left) / width) * (to - from));
  };
  const handleKeyDown = (event) => {
    const days = { ArrowLeft: -1, ArrowRight: 1, PageUp: -30, PageDown: 30 }[event.key];
    if (!days || event.altKey) return;
    event.preventDefault();
    setPointerTs(Math.max(from, Math.min(to, cursorIndex === null ? to : ts[cursorIndex] + days * DAY)));
  };
  const clearPointer = () => setPointerTs(null);
  const zoomTo = ([start, end]) => setZoom([start, Math.max(end, start + 3 * DAY)]);
  const toggleMetric = (id) =>
    setSelectedMetrics(visibleMetrics.includes(id) ? visibleMetrics.filter((otherId) => otherId !== id) : [...visibleMetrics, id]);
  const hoursByPhase = (histories.length === 1 && rows[0][cursorIndex]?.hours) || {};

  return html`<div class="chart days">
    <div class="toolbar">
      ${children}
      <span class="when">${cursorIndex === null ? `${formatUtcDate(from)} – ${formatUtcDate(to - 1)}` : formatUtcDate(ts[cursorIndex])}</span>
      ${zoom && html`<button type="button" class="link" onClick=${() => setZoom(null)}>Reset zoom</button>`}
    </div>
    <div class="panes" tabindex="0" role="group" aria-label="Curves. The arrow keys read each day's values." onKeyDown=${handleKeyDown}
      onPointerMove=${handlePointerMove} onPointerDown=${handlePointerMove} onMouseLeave=${clearPointer} onBlur=${clearPointer}
      onDblClick=${() => setZoom(null)}>
      ${histories.map((history, index) => html`<${EventLanes} key=${history.id} history=${history} index=${index} range=${range}
        showsName=${histories.length > 1} />`)}
      ${visibleMetrics.map(
        (
          id,
        ) => html`<${Pane} key=${id} id=${id} rows=${rows} cursorIndex=${cursorIndex} ts=${ts} range=${range} changeMarkers=${changeMarkers}
          hasTimeAxis=${id === visibleMetrics.at(-1)} onZoom=${zoomTo} />`,
      )}
      <div class="crosshair" ref=${areaRef}>${cursorIndex !== null && html`<i style=${{ left: `${(100 * (ts[cursorIndex] - from)) / (to - from)}%` }} />`}</div>
    </div>
    <footer>
      <div class="legend">
        ${Object.entries(CHANGE_LABELS)
          .filter(([type]) => histories.some((history) => history.events.some((event) => event.type === type)))
          .map(([type, name]) => html`<span><i class="pin ${type}" /> ${name}</span>`)}
        ${Object.keys(PHASES)
          .filter((phase) => hoursByPhase[phase] > 0)
          .map((phase) => html`<span><${PhaseLabel} phase=${phase} /> ${formatDuration(hoursByPhase[phase] * HOUR)}</span>`)}
      </div>
      <div class="signals" role="group" aria-label="Figures to draw">
        ${availableMetrics.map(
          (id) =>
            html`<button type="button" key=${id} class="pill" aria-pressed=${visibleMetrics.includes(id)}
              onClick=${() => toggleMetric(id)}>${METRICS[id].name}</button>`,
        )}
      </div>
    </footer>
  </div>`;
}
