// The list of alerts, newest first, with counts by fault and export links.

import { buildApiUrl, getJson } from "./api.js";
import { BulkAlertActions } from "./bulk.js";
import { AlertBadges, EmptyState, RelativeTime, SeverityIcon } from "./components.js";
import { formatCountWithNoun, insertNonBreakingSpaces } from "./format.js";
import { SEVERITIES, getAlertLabel } from "./labels.js";
import {
  ChoiceFilter,
  FaultCounts,
  PagedTable,
  SiteFilter,
  TextFilter,
  getChipChoices,
  getFilters,
  isQueryError,
  usePage,
  useSites,
} from "./lists.js";
import { useLiveData } from "./live.js";
import { buildAlertLink, buildLink, setFilters } from "./router.js";
import { RowCheckbox, SelectButton, SelectionBar, useSelection } from "./selection.js";
import { html, useTitle } from "./ui.js";

// For each tab: [label, API filters, text shown when the list is empty].
const TABS = {
  active: ["Active", { state: "active" }, "No alert is active."],
  new: ["Unacknowledged", { state: "active", acknowledged: false }, "No active alert is waiting for someone."],
  shelved: ["Shelved", { shelved: true }, "No alert is shelved."],
  cleared: ["Cleared", { state: "cleared" }, "No alert has cleared."],
  all: ["All", {}, "No alert has been raised."],
};
const PERIOD_LABELS = { "1h": "Last hour", "24h": "Last 24 hours", "7d": "Last 7 days", "30d": "Last 30 days" };
const VERDICT_LABELS = { fixed: "Closed as fixed", wrong: "Closed as wrong" };
const COLUMNS = [
  ["Charger", "who"],
  ["Alert", "why"],
  ["Raised", "number heard"],
];
const { ok: _, ...ALERT_SEVERITIES } = SEVERITIES;

const AlertRow = ({ alert, selection }) =>
  html`<tr class=${alert.state}>
    <td class="who">
      <div>
        <${RowCheckbox} selection=${selection} id=${alert.id} label="${getAlertLabel(alert)} on ${alert.name || alert.device}" />
        <${SeverityIcon} severity=${alert.severity} />
        <span><b>${alert.name || alert.device}</b><small>${[alert.name && alert.device, alert.site].filter(Boolean).join(" · ")}</small></span>
      </div>
    </td>
    <td class="why">
      <div class="title">
        <a class="whole-row" href=${buildAlertLink(alert.id)}><b class=${alert.severity}>${getAlertLabel(alert)}</b></a>
        <${AlertBadges} alert=${alert} />
      </div>
      <small>${insertNonBreakingSpaces(alert.message)}</small>
    </td>
    <td class="number heard"><${RelativeTime} time=${alert.ts} /></td>
  </tr>`;

export function AlertListView({ access, route }) {
  const tab = Object.hasOwn(TABS, route.filters.show) ? route.filters.show : "active";
  const filters = getFilters(route);
  const isFiltered = Object.keys(filters).length > 0;
  const query = { ...TABS[tab][1], ...filters };
  const page = usePage("alerts", query);
  const queryWithoutFault = { ...query, fault: null };
  const counts = useLiveData(() => getJson("alerts/counts", queryWithoutFault), [queryWithoutFault]).data;
  const totalCount = filters.fault ? (counts?.fault[filters.fault] ?? 0) : counts?.total;
  const sites = useSites();
  const selection = useSelection("id", query);
  const hasInvalidFilter = isQueryError(page.error);
  useTitle("Alerts");
  return html`<header class="heading">
      <div><h1>Alerts</h1><p class="byline">${!hasInvalidFilter && (counts ? formatCountWithNoun(totalCount, "alert") : "Counting…")}</p></div>
      <div class="actions">
        <a class="button" href=${buildLink("patterns")}>Patterns</a>
        ${
          !hasInvalidFilter &&
          ["csv", "json"].map(
            (format) => html`<a class="button" download="alerts.${format}" href=${buildApiUrl("alerts/export", { ...query, format })}>
            Export ${format.toUpperCase()}
          </a>`,
          )
        }
      </div>
    </header>
    <div class="tabs" role="group" aria-label="Which alerts">
      ${Object.entries(TABS).map(
        ([tabKey, [name]]) =>
          html`<button type="button" aria-pressed=${tabKey === tab} onClick=${() => setFilters({ show: tabKey })}>${name}</button>`,
      )}
    </div>
    <${FaultCounts} counts=${hasInvalidFilter ? {} : counts?.fault} filters=${filters} />
    <div class="filters" role="search">
      <${TextFilter} name="q" label="Search by name or id" icon="search" filters=${filters} />
      <div>
        ${filters.device && html`<${ChoiceFilter} name="device" label="Any charger" filters=${filters} />`}
        ${filters.verdict && html`<${ChoiceFilter} name="verdict" label="Closed or not" filters=${filters} choices=${VERDICT_LABELS} />`}
        <${SiteFilter} sites=${sites} filters=${filters} />
        <${ChoiceFilter} name="severity" label="Any severity" filters=${filters} choices=${ALERT_SEVERITIES} />
        <${ChoiceFilter} name="chip" label="Any chip" filters=${filters} choices=${getChipChoices(access)} />
        <${ChoiceFilter} name="since" label="Any time" filters=${filters} choices=${PERIOD_LABELS} />
        <${TextFilter} name="tag" label="Tag" filters=${filters} />
      </div>
      ${isFiltered && html`<a href=${buildLink("alerts", { show: tab })}>Clear filters</a>`}
      ${access.role === "operator" && (selection.isSelecting || page.items?.length > 0) && html`<${SelectButton} selection=${selection} />`}
    </div>
    <${SelectionBar} selection=${selection} items=${page.items} total=${totalCount}><${BulkAlertActions} selection=${selection} /><//>
    <${PagedTable} page=${page} className="alerts" columns=${COLUMNS} renderRow=${(alert) => html`<${AlertRow} key=${alert.id}
      alert=${alert} selection=${selection} />`}>
      <${EmptyState}>${isFiltered ? "No alert matches these filters." : TABS[tab][2]}<//>
    <//>`;
}
