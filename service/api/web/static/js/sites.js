// The list of sites, and the view of one site: findings across its chargers, its maintenance window and its visits.

import { getJson, sendJson } from "./api.js";
import { Badge, DateTime, EmptyState, ErrorMessage, ErrorView, Icon, SeverityIcon } from "./components.js";
import { Dialog, DialogButton, DurationField, NoteField } from "./dialog.js";
import { formatCount, formatCountWithNoun, insertNonBreakingSpaces } from "./format.js";
import { getFindingLabel } from "./labels.js";
import { PagedTable, usePage } from "./lists.js";
import { useAction, useLiveData } from "./live.js";
import { buildDeviceLink, buildLink, buildSiteLink } from "./router.js";
import { html, useState, useTitle } from "./ui.js";
import { VisitList, useVisits } from "./visits.js";

const COLUMNS = [
  ["Site", "who"],
  ["What shows", "why"],
  ["Chargers", "number heard"],
];

const formatSiteSummary = ({ devices, offline }) =>
  `${formatCountWithNoun(devices, "charger")}${offline ? ` · ${formatCount(offline)} offline` : ""}`;

const renderRow = (site) =>
  html`<tr key=${site.site}>
    <td class="who">
      <div>
        <${SeverityIcon} severity=${site.worst ?? "ok"} />
        <a class="whole-row" href=${buildSiteLink(site.site)}><b>${site.site}</b><small>${formatSiteSummary(site)}</small></a>
      </div>
    </td>
    <td class="why">
      ${
        (site.findings.length > 0 || site.maintenance_until) &&
        html`<div class="title">
        ${[...new Set(site.findings.map((finding) => finding.cause))].map((cause) => html`<b class="warning">${getFindingLabel(cause)}</b>`)}
        ${site.maintenance_until && html`<${Badge} variant="accent">In maintenance until <${DateTime}
          time=${site.maintenance_until} /><//>`}
      </div>`
      }
      ${site.findings.length > 0 && html`<small>${insertNonBreakingSpaces(site.findings[0].message)}</small>`}
    </td>
    <td class="number heard">${site.visits ? `${formatCount(site.visits)} to visit` : "No visit"}</td>
  </tr>`;

export function SiteListView() {
  const page = usePage("sites", {});
  useTitle("Sites");
  return html`<header class="heading">
      <div><h1>Sites</h1><p class="byline">Chargers that share power, a network and a sky are compared with each other.</p></div>
    </header>
    <${PagedTable} page=${page} className="sites" columns=${COLUMNS}
      renderRow=${renderRow}><${EmptyState}>No charger's board has a site yet.<//><//>`;
}

const SiteFinding = ({ finding }) =>
  html`<article class="finding warning">
    <${SeverityIcon} severity="warning" />
    <div>
      <header><h2>${getFindingLabel(finding.cause)}</h2><span class="muted">since <${DateTime} time=${finding.since} /></span></header>
      <p>${insertNonBreakingSpaces(finding.message)}</p>
    </div>
    ${
      finding.fault
        ? html`<a class="button" href=${buildLink("alerts", { site: finding.site, fault: finding.fault })}>Open alerts <${Icon}
          name="right" /></a>`
        : html`<a class="button" href=${buildDeviceLink(finding.device)}>Open charger <${Icon} name="right" /></a>`
    }
  </article>`;

function MaintenanceDialog({ site, onClose }) {
  const [until, setUntil] = useState("8h");
  const [note, setNote] = useState(site.maintenance_note);
  return html`<${Dialog} title="Maintenance at ${site.site}" action="Start maintenance" onClose=${onClose}
    description="Only dangers at this site are notified for that long. Alerts that are still active and unacknowledged at the end are notified then."
    onSubmit=${() => sendJson("PUT", "maintenance", { site: site.site, until, note: note.trim() })}>
    <div class="fields">
      <${DurationField} label="How long" value=${until} onChange=${setUntil} />
      <${NoteField} value=${note} onChange=${setNote} />
    </div>
  <//>`;
}

function MaintenanceCard({ site, canEdit }) {
  const { runAction, error } = useAction();
  const endMaintenance = () => runAction(() => sendJson("PUT", "maintenance", { site: site.site, until: "now" }));
  return html`<section class="card question">
    <div>
      <h2>In maintenance until <${DateTime} time=${site.maintenance_until} /></h2>
      <p class="muted">${site.maintenance_note || "Only its dangers are notified until then."}</p>
      <${ErrorMessage} error=${error} />
    </div>
    ${canEdit && html`<div class="actions"><button type="button" onClick=${endMaintenance}>End maintenance</button></div>`}
  </section>`;
}

export function SiteView({ access, route: { id } }) {
  const filters = { site: id };
  const { data, error } = useLiveData(() => getJson("sites", filters), [id]);
  const { page, actions } = useVisits(filters);
  useTitle(id);
  if (!data || error?.status === 404) return error && html`<${ErrorView} error=${error} />`;
  const [site] = data.items;
  const canEdit = access.role === "operator";
  return html`<header class="heading">
      <div>
        <h1>${site.site}</h1>
        <p class="byline places">
          <a href=${buildLink("", filters)}>${formatSiteSummary(site)}</a><a href=${buildLink("alerts", filters)}>Its alerts</a><a href=${buildLink("sites")}>All sites</a>
        </p>
      </div>
      <div class="actions">
        ${actions}
        ${canEdit && !site.maintenance_until && html`<${DialogButton} label="Maintenance" dialog=${MaintenanceDialog} site=${site} />`}
      </div>
    </header>
    ${site.maintenance_until && html`<${MaintenanceCard} site=${site} canEdit=${canEdit} />`}
    ${site.findings.map((finding) => html`<${SiteFinding} key=${`${finding.fault} ${finding.device}`} finding=${finding} />`)}
    <${VisitList} page=${page}>No charger here needs a visit.<//>`;
}
