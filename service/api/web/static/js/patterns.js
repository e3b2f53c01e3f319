// Statistics over all alerts: which faults correlate with a chip or tag, and how often each fault was closed as wrong.

import { getJson } from "./api.js";
import { Badge, Card, EmptyState, ErrorView, useCollapsedList } from "./components.js";
import { NO_VALUE, formatCount, formatQuantity } from "./format.js";
import { getFaultLabel } from "./labels.js";
import { useLiveData } from "./live.js";
import { buildLink } from "./router.js";
import { html, useTitle } from "./ui.js";

const COLLAPSED_ROW_COUNT = 10;
const MIN_RELOAD_DELAY_MS = 15_000; // each load aggregates over the whole fleet

const Proportion = ({ count, total }) =>
  total ? html`${formatCount(count)} of ${formatCount(total)} <small>${formatQuantity((100 * count) / total, "%")}</small>` : NO_VALUE;

function CorrelationTable({ items }) {
  const [visibleItems, expandButton] = useCollapsedList(
    items,
    Math.max(COLLAPSED_ROW_COUNT, items.filter((item) => item.stands_out).length),
  );
  if (!items.length) return html`<${EmptyState}>No chip or tag has an active fault.<//>`;
  const renderRow = ({ fault, by: groupField, value, ...item }) =>
    html`<tr key=${`${fault} ${groupField} ${value}`}>
      <td>
        <a href=${buildLink("", { fault, [groupField]: value })}>${getFaultLabel(fault)}</a> <span class="muted">on ${groupField}</span>${" "}
        <b>${groupField === "chip" ? value.toUpperCase() : value}</b> ${item.stands_out && html`<${Badge} variant="warning">Stands out<//>`}
      </td>
      <td class="number"><${Proportion} count=${item.affected} total=${item.devices} /></td>
      <td class="number"><${Proportion} count=${item.others_affected} total=${item.others} /></td>
      <td class="number roomy">${formatCount(item.ever)}</td>
    </tr>`;
  return html`<p class="muted">A group stands out if it has a fault at least twice as often as the rest, and too often for chance.</p>
    <table class="figures correlations">
      <thead>
        <tr><th>Fault and group</th><th class="number">In it</th><th class="number">Elsewhere</th><th class="number roomy">Alerts ever</th></tr>
      </thead>
      <tbody>${visibleItems.map(renderRow)}</tbody>
    </table>
    ${expandButton}`;
}

function VerdictTable({ items }) {
  if (!items.length) return html`<${EmptyState}>No alert has been closed as fixed or as wrong yet.<//>`;
  const renderRow = ({ fault, fixed: fixedCount, wrong: wrongCount }) =>
    html`<tr key=${fault}>
      <td><a href=${buildLink("alerts", { show: "all", fault, verdict: wrongCount ? "wrong" : "fixed" })}>${getFaultLabel(fault)}</a></td>
      <td class="number"><${Proportion} count=${wrongCount} total=${fixedCount + wrongCount} /></td>
    </tr>`;
  return html`<table class="figures verdicts">
    <thead><tr><th>Fault</th><th class="number">Wrong, of those closed</th></tr></thead>
    <tbody>${items.map(renderRow)}</tbody>
  </table>`;
}

export function PatternsView() {
  const { data, error } = useLiveData(() => Promise.all([getJson("correlations"), getJson("alerts/verdicts")]), [], MIN_RELOAD_DELAY_MS);
  useTitle("Patterns");
  if (!data) return error && html`<${ErrorView} error=${error} />`;
  const [correlations, verdicts] = data;
  return html`<header class="heading"><div><h1>Patterns</h1><p class="byline">What the alerts say together.</p></div></header>
    <div class="columns">
      <div><${Card} title="Faults by chip or tag"><${CorrelationTable} items=${correlations.items} /><//></div>
      <div><${Card} title="How often each fault was wrong"><${VerdictTable} items=${verdicts.items} /><//></div>
    </div>`;
}
