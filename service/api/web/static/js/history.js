// The history of a device or an alert: its event timeline and its charge cycles.

import { Badge, DateTime, EmptyState, useCollapsedList } from "./components.js";
import { formatCountWithNoun, formatDateTime, formatDuration, formatQuantity, toEpochSeconds } from "./format.js";
import { ENDINGS, PHASES, SEVERITIES, getFaultLabel, getPhaseLabel, getReasonLabel, humanizeIdentifier } from "./labels.js";
import { buildAlertLink } from "./router.js";
import { html } from "./ui.js";

const COLLAPSED_EVENT_COUNT = 8;
const COLLAPSED_CYCLE_COUNT = 6;

const formatDiagnosis = (event) => `${SEVERITIES[event.severity].toLowerCase()}, ${event.confidence}`;

function formatOldCell({ capacity_mah: capacity, state_of_health: health }) {
  const metrics = [capacity != null && formatQuantity(capacity, "mAh"), health != null && `${formatQuantity(health, "%")} health`].filter(
    Boolean,
  );
  return metrics.length ? ` The old cell had ${metrics.join(" and ")}.` : "";
}

const formatBoardValue = (value) => (Array.isArray(value) ? value.join(" ") : String(value ?? "")) || "none";
const formatFieldChange = (name, { board, previous }) => `${name} ${formatBoardValue(previous[name])} → ${formatBoardValue(board[name])}`;

// For each event type, a function that returns [CSS class of its marker, title, optional detail].
export const EVENT_FORMATTERS = {
  phase_changed: (event) => [`phase-${event.phase}`, getPhaseLabel(event.phase), event.reason && getReasonLabel(event.reason)],
  cell_replaced: (event) => ["accent", "Cell replaced", event.message + formatOldCell(event)],
  cycle_finished: (event) => ["", `Cycle finished: ${ENDINGS[event.ended].toLowerCase()}`],
  alert_raised: (event) => [event.severity, `Raised (${formatDiagnosis(event)})`, event.pattern],
  alert_updated: (event) => [event.severity, `Diagnosed anew (${formatDiagnosis(event)})`, event.pattern],
  alert_cleared: (event) =>
    event.retracted ? ["", "Retracted", "it never held"] : ["ok", "Cleared", event.verdict && `as ${event.verdict}`],
  alert_closed: (event) => ["accent", `Closed as ${event.verdict}`],
  board_changed: (event) => [
    "accent",
    "Board changed",
    Object.keys(event.board)
      .map((name) => formatFieldChange(name, event))
      .join(", "),
  ],
  history_changed: (event) => [
    "accent",
    "History corrected",
    `from ${formatDateTime(event.since)} on${event.retracted ? `, ${formatCountWithNoun(event.retracted, "alert")} retracted` : ""}`,
  ],
  alert_acknowledged: () => ["accent", "Acknowledged"],
  alert_unacknowledged: () => ["", "Acknowledgement undone"],
  alert_noted: () => ["", "Note"],
  alert_shelved: (event) => [
    "",
    toEpochSeconds(event.until) > toEpochSeconds(event.ts) ? `Shelved until ${formatDateTime(event.until)}` : "Unshelved",
  ],
};

export const describeEvent = (event) => EVENT_FORMATTERS[event.type]?.(event) ?? ["", humanizeIdentifier(event.type)];

/** `events` are newest first. If `showsFaultLabels` is true, each alert event links to its alert by fault name. */
export function Timeline({ events, showsFaultLabels }) {
  const [visibleItems, expandButton] = useCollapsedList(events, COLLAPSED_EVENT_COUNT);
  if (!events.length) return html`<${EmptyState}>Nothing has happened yet.<//>`;
  const renderEvent = (event) => {
    const [variant, text, detail] = describeEvent(event);
    const fault = showsFaultLabels && event.fault && getFaultLabel(event.fault);
    return html`<li key=${event.id} class=${variant}>
      <span>
        ${fault && html`<a href=${buildAlertLink(event.alert_id)}>${fault}</a>${" · "}`}${text}${detail && html`<span class="muted">${" · "}${detail}</span>`}
      </span>
      <${DateTime} time=${event.ts} />
      ${event.note && html`<blockquote>${event.note}</blockquote>`}
    </li>`;
  };
  return html`<ol class="timeline">${visibleItems.map(renderEvent)}</ol>${expandButton}`;
}

function CycleRow({ cycle, maxDuration }) {
  const phases = Object.keys(PHASES).filter((phase) => cycle.seconds[phase] > 0);
  const phaseSummary = phases.map((phase) => `${getPhaseLabel(phase)} ${formatDuration(cycle.seconds[phase])}`).join(", ");
  return html`<tr>
    <td><${DateTime} time=${cycle.start} /></td>
    <td class="wide roomy">
      <span class="stack" role="img" aria-label=${phaseSummary} title=${phaseSummary}>
        ${phases.map((phase) => html`<i class="phase-${phase}" style=${{ width: `${(100 * cycle.seconds[phase]) / maxDuration}%` }} />`)}
      </span>
    </td>
    <td class="number">${formatDuration(getCycleDuration(cycle))}</td>
    <td class="number">${formatQuantity(cycle.mah, "mAh")}</td>
    <td class="number roomy">${formatQuantity(cycle.v_start, "V")} → ${formatQuantity(cycle.v_end, "V")}</td>
    <td class="wraps">
      <${Badge} variant=${{ complete: "ok", premature: "warning" }[cycle.ended]}>${ENDINGS[cycle.ended]}<//>
      ${cycle.partial && html` <span class="badge doubt" title="Some of this cycle went unseen">Partial</span>`}
    </td>
  </tr>`;
}

const getCycleDuration = (cycle) => Object.values(cycle.seconds).reduce((sum, seconds) => sum + seconds, 0);

/** `cycles` are newest first. */
export function CycleTable({ cycles }) {
  if (!cycles.length) return html`<${EmptyState}>No charge cycle has finished yet.<//>`;
  const maxDuration = Math.max(...cycles.map(getCycleDuration));
  return html`<table class="cycles">
    <thead>
      <tr>
        <th>Started</th><th class="roomy">Phases</th><th class="number">Took</th><th class="number">Charge</th>
        <th class="number roomy">Cell</th><th>Ended</th>
      </tr>
    </thead>
    <tbody>${cycles.map((cycle) => html`<${CycleRow} key=${cycle.ts} cycle=${cycle} maxDuration=${maxDuration} />`)}</tbody>
  </table>`;
}

export function CollapsibleCycleTable({ cycles }) {
  const [visibleItems, expandButton] = useCollapsedList(cycles, COLLAPSED_CYCLE_COUNT);
  return html`<${CycleTable} cycles=${visibleItems} />${expandButton}`;
}
