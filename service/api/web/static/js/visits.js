// The visit list: which chargers need a visit, why, by when, and which parts to bring.

import { MAX_PAGE_SIZE, buildApiUrl, getJson } from "./api.js";
import { Badge, DateTime, EmptyState, ErrorMessage, SeverityIcon } from "./components.js";
import { formatApproximateDuration } from "./estimates.js";
import {
  NO_VALUE,
  formatCount,
  formatCountWithNoun,
  formatDateTime,
  formatQuantity,
  insertNonBreakingSpaces,
  toEpochSeconds,
} from "./format.js";
import { getAlertLabel, getFaultLabel } from "./labels.js";
import { PagedTable, SiteFilter, TextFilter, getFilters, usePage, useSites } from "./lists.js";
import { useAction } from "./live.js";
import { buildAlertLink, buildDeviceLink, buildLink, buildSiteLink } from "./router.js";
import { html, useEffect, useState, useTitle } from "./ui.js";

const COLUMNS = [
  ["Charger", "who"],
  ["Why", "why"],
  ["By when", "due"],
  ["Bring", "bring"],
];

function VisitDeadline({ visit: { urgency, by: deadline, state_of_charge: charge } }) {
  if (urgency === "danger") return html`<b class="critical">Now</b> <small>a danger since <${DateTime} time=${deadline} /></small>`;
  if (urgency !== "going_dark") return html`<span class="muted">No deadline</span>`;
  if (!deadline) return html`<b>Running down</b> <small>${formatQuantity(charge, "%")} left</small>`;
  const secondsRemaining = toEpochSeconds(deadline) - Date.now() / 1000;
  if (secondsRemaining <= 0) return html`<b class="critical">Now</b> <small>likely dark since <${DateTime} time=${deadline} /></small>`;
  return html`<b><${DateTime} time=${deadline} /></b> <small>goes dark in about ${formatApproximateDuration(secondsRemaining)}</small>`;
}

const renderRow = (visit) =>
  html`<tr key=${visit.device} class=${visit.taken && visit.urgency !== "danger" ? "taken" : ""}>
    <td class="who">
      <div>
        <${SeverityIcon} severity=${visit.severity} />
        <a class="whole-row" href=${buildDeviceLink(visit.device)}>
          <b>${visit.name || visit.device}</b>
          <small>${[visit.name && visit.device, visit.site].filter(Boolean).join(" · ")}</small>
        </a>
      </div>
    </td>
    <td class="why">
      <div class="title">
        <a href=${buildAlertLink(visit.alerts[0])}><b class=${visit.severity}>${visit.urgency === "danger" ? getAlertLabel(visit) : getFaultLabel(visit.fault)}</b></a>
        ${visit.devices > 1 && html`<a class="badge"
          href=${buildSiteLink(visit.site)}>with ${formatCount(visit.devices - 1)} more at this site</a>`}
        ${visit.alerts.length > 1 && html`<${Badge}>${formatCountWithNoun(visit.alerts.length - 1, "more alert")}<//>`}
        ${(visit.taken || visit.in_maintenance) && html`<${Badge}
          variant="accent">${visit.in_maintenance ? "In maintenance" : "Taken on"}<//>`}
      </div>
      <small>${insertNonBreakingSpaces(visit.why)}</small>
    </td>
    <td class="due"><${VisitDeadline} visit=${visit} /></td>
    <td class="bring">${visit.bring.join("; ") || NO_VALUE}</td>
  </tr>`;

/** Returns `{ page, actions }`. `page` is one page of visits, or the whole list while it is being printed. */
export function useVisits(filters) {
  const page = usePage("visits", filters);
  const [printList, setPrintList] = useState(null);
  const { runAction, error } = useAction();
  useEffect(() => {
    if (!printList) return undefined;
    const handleAfterPrint = () => setPrintList(null);
    addEventListener("afterprint", handleAfterPrint);
    print();
    return () => removeEventListener("afterprint", handleAfterPrint);
  }, [printList]);
  const key = JSON.stringify(filters);
  const printAllVisits = () =>
    runAction(async () => setPrintList({ key, ...(await getJson("visits", { ...filters, limit: MAX_PAGE_SIZE })) }));
  const actions =
    page.items?.length > 0 &&
    html`<button type="button" onClick=${printAllVisits}>Print</button>
      <a class="button" download="visits.csv" href=${buildApiUrl("visits/export", filters)}>Export CSV</a>
      <${ErrorMessage} error=${error} />`;
  const truncationNote =
    printList?.next && html`<p class="caution">These are the first ${formatCount(MAX_PAGE_SIZE)} visits. The CSV has them all.</p>`;
  return { page: printList?.key === key ? { items: printList.items, pager: truncationNote } : page, actions };
}

export const VisitList = ({ page, children }) =>
  html`<p class="on-paper muted">As of ${formatDateTime(Date.now() / 1000)}</p>
    <${PagedTable} page=${page} className="visits" columns=${COLUMNS} renderRow=${renderRow}><${EmptyState}>${children}<//><//>`;

export function VisitListView({ route }) {
  const filters = getFilters(route);
  const isFiltered = Object.keys(filters).length > 0;
  const { page, actions } = useVisits(filters);
  const sites = useSites();
  useTitle("Visits");
  return html`<header class="heading">
      <div>
        <h1>Visits${filters.site && ` at ${filters.site}`}</h1>
        <p class="byline">Dangers first, then what goes dark soonest. What someone has taken on comes last, unless it is a danger.</p>
        ${(filters.q || filters.tag) && html`<p class="on-paper">Only those that match ${[filters.q, filters.tag].filter(Boolean).join(" and ")}</p>`}
      </div>
      <div class="actions">${sites?.items.length > 0 && html`<a class="button" href=${buildLink("sites")}>Sites</a>`}${actions}</div>
    </header>
    <div class="filters" role="search">
      <${TextFilter} name="q" label="Search by name or id" icon="search" filters=${filters} />
      <div><${SiteFilter} sites=${sites} filters=${filters} /><${TextFilter} name="tag" label="Tag" filters=${filters} /></div>
      ${isFiltered && html`<a href=${buildLink("visits")}>Clear filters</a>`}
    </div>
    <${VisitList} page=${page}>${isFiltered ? "No visit matches these filters." : "No charger needs a visit."}<//>`;
}
