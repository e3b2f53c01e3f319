// Small components that all views share.

import {
  NO_VALUE,
  formatCount,
  formatDateTime,
  formatFullTimestamp,
  formatQuantity,
  formatRelativeTime,
  toEpochSeconds,
} from "./format.js";
import { SEVERITIES, getPhaseLabel } from "./labels.js";
import { html, useState } from "./ui.js";

// Each severity has its own shape, so that severities are distinguishable without colour.
const ICON_PATHS = {
  critical: "M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM12 8v4.5M12 16v.01",
  warning: "M12 3.5 21.5 20h-19zM12 10v4M12 17v.01",
  info: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 11.5V16M12 8v.01",
  ok: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM8.5 12.3l2.4 2.4 4.6-5",
  waiting: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7.5V12l3 2",
  bolt: "M13.5 3 5.5 13.5H11L10.5 21l8-10.5H13z",
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4.5 4.5",
  theme: "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5z",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  left: "m14.5 6-6 6 6 6",
  right: "m9.5 6 6 6-6 6",
  plus: "M12 6v12M6 12h12",
  cross: "m7 7 10 10M17 7 7 17",
  minus: "M6 12h12",
};

export const Icon = ({ name }) => html`<svg class="icon" viewBox="0 0 24 24" aria-hidden="true"><path d=${ICON_PATHS[name]} /></svg>`;

export const IconButton = ({ icon, label, ...rest }) =>
  html`<button type="button" class="square" aria-label=${label} title=${label} ...${rest}><${Icon} name=${icon} /></button>`;

export const SeverityIcon = ({ severity, label = SEVERITIES[severity] }) =>
  html`<span class="mark ${severity}" role="img" aria-label=${label} title=${label}><${Icon} name=${severity} /></span>`;

export const Badge = ({ variant = "", children }) => html`<span class="badge ${variant}">${children}</span>`;

const SuspectedBadge = ({ confidence }) =>
  confidence === "suspected" && html`<span class="badge doubt" title="The signals fit other causes too">Suspected</span>`;

export const PhaseLabel = ({ phase }) => html`<span class="phase phase-${phase}">${getPhaseLabel(phase)}</span>`;

export const RelativeTime = ({ time }) =>
  time ? html`<time datetime=${time} title=${formatFullTimestamp(time)}>${formatRelativeTime(time)}</time>` : NO_VALUE;

export const DateTime = ({ time }) =>
  time ? html`<time datetime=${time} title=${formatFullTimestamp(time)}>${formatDateTime(time)}</time>` : NO_VALUE;

export const isShelved = (alert) => Boolean(alert.shelved_until) && toEpochSeconds(alert.shelved_until) > Date.now() / 1000;

export const AlertBadges = ({ alert }) =>
  html`<${SuspectedBadge} confidence=${alert.confidence} />
    ${alert.retracted && html`<span class="badge doubt" title="Diagnosed again, it never held">Retracted</span>`}
    ${alert.state === "cleared" && !alert.retracted && !alert.verdict && html`<${Badge} variant="ok">Cleared<//>`}
    ${alert.verdict && html`<${Badge} variant=${alert.verdict === "fixed" ? "ok" : "doubt"}>Closed as ${alert.verdict}<//>`}
    ${alert.acknowledged && html`<${Badge} variant="accent">Acknowledged<//>`}
    ${isShelved(alert) && html`<${Badge}>Shelved until <${DateTime} time=${alert.shelved_until} /><//>`}
    ${alert.state === "active" && alert.maintenance_until && html`<${Badge}>Site in maintenance until <${DateTime}
      time=${alert.maintenance_until} /><//>`}
    ${alert.count > 1 && html`<${Badge}>${formatCount(alert.count)} times<//>`}`;

export const AlertTimeRange = ({ alert: { since, cleared_at: clearedAt } }) =>
  html`<span class="muted">
    ${clearedAt ? "from" : "since"} <${DateTime} time=${since} />${clearedAt && html` to <${DateTime} time=${clearedAt} />`}
  </span>`;

export const ChargeIndicator = ({ percent }) =>
  percent == null
    ? NO_VALUE
    : html`<span class="charge">
        <span class="cell" aria-hidden="true"><i style=${{ width: `${percent}%` }} /></span>${formatQuantity(percent, "%")}
      </span>`;

export const Card = ({ title, className = "", children }) =>
  html`<section class="card ${className}">${title && html`<header><h2>${title}</h2></header>`}${children}</section>`;

/** Renders `rows` of [name, value], omitting those whose value is unknown. */
export const DefinitionList = ({ rows }) =>
  html`<dl class="facts">
    ${rows
      .filter(([, value]) => value && value !== NO_VALUE)
      .map(([name, value]) => html`<div key=${name}><dt>${name}</dt><dd>${value}</dd></div>`)}
  </dl>`;

export const ErrorMessage = ({ error }) => error && html`<p class="problem" role="alert">${error.message}</p>`;

export const EmptyState = ({ children }) => html`<p class="nothing">${children}</p>`;

/** Returns the visible items, initially the first `collapsedCount`, and a button that expands or collapses the list. */
export function useCollapsedList(items, collapsedCount) {
  const [isExpanded, setExpanded] = useState(false);
  const expandButton = html`<button type="button" class="link more" onClick=${() => setExpanded(!isExpanded)}>
    ${isExpanded ? "Show fewer" : `Show ${items.length - collapsedCount} more`}
  </button>`;
  return [isExpanded ? items : items.slice(0, collapsedCount), items.length > collapsedCount && expandButton];
}

export const Brand = () => html`<span class="logo"><${Icon} name="bolt" /></span><span class="name">chargetwin</span>`;

export const ErrorView = ({ error }) =>
  html`<section class="card welcome">
    <h1>${error.status === 404 ? "Not found" : "Nothing to show"}</h1>
    <p class="muted">${error.message}</p>
    <p><a href="#/">Back to the fleet</a></p>
  </section>`;
