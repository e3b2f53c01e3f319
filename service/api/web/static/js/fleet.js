// The fleet view: counts by severity and fault, and the list of devices, most urgent first by default.

import { MAX_PAGE_SIZE, getJson } from "./api.js";
import { BulkBoardActions } from "./bulk.js";
import { AlertBadges, ChargeIndicator, EmptyState, Icon, PhaseLabel, RelativeTime, SeverityIcon } from "./components.js";
import { MAX_COMPARED_DEVICES } from "./day-chart.js";
import { formatChargeRange, formatTimeRemaining } from "./estimates.js";
import { NO_VALUE, formatCount, formatCountWithNoun, formatQuantity, insertNonBreakingSpaces } from "./format.js";
import { CHARGING_PHASES, PHASES, SEVERITIES, getAlertLabel } from "./labels.js";
import {
  ChoiceFilter,
  FaultCounts,
  PagedTable,
  SiteFilter,
  TextFilter,
  getChipChoices,
  getFilters,
  isQueryError,
  pickFilters,
  usePage,
  useSites,
} from "./lists.js";
import { useLiveData } from "./live.js";
import { EmptyFleetView } from "./onboarding.js";
import { buildAlertLink, buildCellHistoryLink, buildDeviceLink, buildLink, setFilters } from "./router.js";
import { RowCheckbox, SelectButton, SelectionBar, useSelection } from "./selection.js";
import { html, useTitle } from "./ui.js";

const FACETS = ["severity", "fault", "phase"];
const COLUMNS = [
  ["Charger", "who", "name"],
  ["What is wrong", "why", "urgency"],
  ["Phase", "state", "phase"],
  ["Cell", "number volts", "v_bat"],
  ["Current", "number amps"],
  ["Charge", "number level", "charge"],
  ["Time left", "number left", "left"],
  ["Health", "number health", "health"],
  ["Last heard", "number heard", "heard"],
];
// For each sort key: [ascending label, descending label].
const SORT_LABELS = {
  urgency: ["Most urgent first", "Least urgent first"],
  severity: ["Worst alert first", "Worst alert last"],
  name: ["Name, A to Z", "Name, Z to A"],
  site: ["Site, A to Z", "Site, Z to A"],
  phase: ["By phase", "By phase, reversed"],
  v_bat: ["Lowest voltage first", "Highest voltage first"],
  charge: ["Least charge first", "Most charge first"],
  left: ["Least time left first", "Most time left first"],
  health: ["Poorest health first", "Best health first"],
  heard: ["Longest silent first", "Last heard first"],
};

const countAlertingDevices = (counts) => (counts?.severities.critical ?? 0) + (counts?.severities.warning ?? 0);

function formatHeadline(counts, isFiltered) {
  const [alertingCount, { devices }, noun] = [countAlertingDevices(counts), counts, isFiltered ? "matching charger" : "charger"];
  if (devices === 0) return "Nothing matches";
  if (alertingCount === 0)
    return devices === 1
      ? `${isFiltered ? "The" : "Your"} ${noun} needs no attention`
      : `None of ${formatCountWithNoun(devices, noun)} needs attention`;
  return `${formatCount(alertingCount)} of ${formatCountWithNoun(devices, noun)} ${alertingCount === 1 ? "needs" : "need"} attention`;
}

/**
 * Returns `totals`, the counts of devices that match `filters`, and the counts for each facet without that facet's own
 * filter, so that its other options show what they would match. If no filter remains, the already loaded `fleet` is
 * used.
 */
function useCounts(fleet, filters) {
  const fetchCounts = (excludedFilter) => {
    const remainingFilters = pickFilters(
      filters,
      Object.keys(filters).filter((name) => name !== excludedFilter),
    );
    return Object.keys(remainingFilters).length > 0 ? getJson("fleet", remainingFilters) : null;
  };
  const loadCounts = () => {
    const totals = fetchCounts();
    return Promise.all([totals, ...FACETS.map((facet) => (filters[facet] ? fetchCounts(facet) : totals))]);
  };
  const result = useLiveData(loadCounts, [filters]);
  const data = (!(result.isStale && result.error) && !isQueryError(result.error) && result.data) || []; // the list displays the error for invalid filters
  const [totals, severity, fault, phase] = ["all", ...FACETS].map((_, index) => data[index] ?? fleet);
  return { totals, severity, fault, phase, isFiltered: Boolean(data[0]) };
}

/** The sort control for narrow screens, where the table has no column headers. */
function SortMenu({ sorting: { sort, order } }) {
  const handleChange = (event) => {
    const [sortKey, direction] = event.target.value.split(" ");
    setFilters({ sort: sortKey, order: direction });
  };
  return html`<select class="sort-menu" aria-label="Sort" value="${sort} ${order}" onChange=${handleChange}>
    ${Object.entries(SORT_LABELS).map(([sortKey, [ascendingLabel, descendingLabel]]) => html`<option value="${sortKey} asc">${ascendingLabel}</option><option value="${sortKey} desc">${descendingLabel}</option>`)}
  </select>`;
}

function CompareButton({ ids }) {
  const canCompare = ids.length >= 2 && ids.length <= MAX_COMPARED_DEVICES;
  return html`<button type="button" disabled=${!canCompare} onClick=${() => location.assign(buildCellHistoryLink(ids))}>
    ${canCompare ? "Compare" : `Compare 2 to ${MAX_COMPARED_DEVICES}`}
  </button>`;
}

function SeverityTiles({ fleet, filters }) {
  const renderTile = ([severity, name]) => {
    const deviceCount = fleet.severities[severity] ?? 0;
    const isSelected = filters.severity === severity;
    return html`<button type="button" key=${severity} class="tile ${deviceCount ? severity : ""}" aria-pressed=${isSelected}
      onClick=${() => setFilters({ severity: isSelected ? "" : severity })}>
      <span><${Icon} name=${severity} />${name}</span> <b>${formatCount(deviceCount)}</b>
    </button>`;
  };
  return html`<div class="tiles" role="group" aria-label="Filter by worst alert">${Object.entries(SEVERITIES).map(renderTile)}</div>`;
}

/** Adds each fault's alert fields, such as its id and acknowledgement, to `devices`. Sends one request per page. */
async function attachAlerts(devices) {
  const deviceIds = devices.filter((state) => state.faults.length > 0).map((state) => state.id);
  if (!deviceIds.length) return devices;
  const { items } = await getJson("alerts", { state: "active", device: deviceIds, limit: MAX_PAGE_SIZE });
  const findAlert = (id, fault) => items.find((alert) => alert.device === id && alert.fault === fault);
  return devices.map((state) => ({ ...state, faults: state.faults.map((fault) => ({ ...findAlert(state.id, fault.fault), ...fault })) }));
}

function getDeviceNote(device) {
  if (!device.ts) return "It has sent no sample yet.";
  return device.warnings[0] ?? (!device.online && "It is not online; these are its last readings.");
}

/** A table cell for an estimate. On narrow screens, CSS hides it unless `isKnown`. */
const EstimateCell = ({ className, isKnown, range, children }) =>
  html`<td class="number ${className} ${isKnown ? "" : "unknown"}" title=${range ? `Likely ${range}` : undefined}>${children}</td>`;

function DeviceRow({ device, selection }) {
  const { state_of_charge: charge, state_of_health: health } = device.estimates;
  const timeRemaining = formatTimeRemaining(device);
  const [worstFault, ...otherFaults] = device.faults;
  const note = !worstFault && getDeviceNote(device);
  return html`<tr class=${device.online ? "" : "silent"}>
    <td class="who">
      <div>
        <${RowCheckbox} selection=${selection} id=${device.id} label=${device.board.name || device.id} />
        ${
          worstFault || device.ts
            ? html`<${SeverityIcon} severity=${worstFault?.severity ?? "ok"} />`
            : html`<${SeverityIcon} severity="waiting" label="No sample yet" />`
        }
        <a class="whole-row" href=${buildDeviceLink(device.id)}>
          <b>${device.board.name || device.id}</b>
          <small>${[device.board.name && device.id, device.board.site, ...device.board.tags].filter(Boolean).join(" · ")}</small>
        </a>
      </div>
    </td>
    <td class="why">
      ${
        worstFault &&
        html`<div class="title">
          <a href=${buildAlertLink(worstFault.id)}><b class=${worstFault.severity}>${getAlertLabel(worstFault)}</b></a>
          <span class="lasted">began <${RelativeTime} time=${worstFault.since} /></span>
          <${AlertBadges} alert=${worstFault} />
          ${otherFaults.map((otherFault) => html`<a class="badge ${otherFault.severity}"
            href=${buildAlertLink(otherFault.id)}>${getAlertLabel(otherFault)}</a>`)}
        </div>
        <small>${insertNonBreakingSpaces(worstFault.message)}</small>`
      }
      ${note && html`<small>${note}</small>`}
    </td>
    <td class="state"><${PhaseLabel} phase=${device.phase} /></td>
    <td class="number volts">${formatQuantity(device.readings.v_bat, "V")}</td>
    <td class="number amps">${formatQuantity(device.current, "A")}</td>
    <${EstimateCell} className="level" isKnown=${charge != null} range=${formatChargeRange(device.estimates)}><${ChargeIndicator}
      percent=${charge} /><//>
    <${EstimateCell} className="left" isKnown=${timeRemaining.text !== NO_VALUE}
      range=${timeRemaining.range}>${timeRemaining.text} <small>${timeRemaining.suffix}</small><//>
    <${EstimateCell} className="health" isKnown=${health != null}>${formatQuantity(health, "%")}<//>
    <td class="number heard"><${RelativeTime} time=${device.ts} /></td>
  </tr>`;
}

export function FleetView({ access, fleet, route }) {
  const filters = getFilters(route);
  const sort = Object.hasOwn(SORT_LABELS, route.filters.sort) ? route.filters.sort : "urgency";
  const sorting = { sort, order: route.filters.order === "desc" ? "desc" : "asc" };
  const page = usePage("devices", { ...filters, ...sorting }, attachAlerts);
  const counts = useCounts(fleet, filters);
  const sites = useSites();
  const selection = useSelection("device", filters);
  const alertingCount = countAlertingDevices(fleet);
  useTitle(alertingCount ? `(${formatCount(alertingCount)}) Fleet` : "Fleet");
  if (!fleet) return null;
  if (fleet.devices === 0) return html`<${EmptyFleetView} access=${access} rejected=${fleet.rejected} />`;

  const phaseChoices = Object.entries(PHASES).map(([phase, name]) => [phase, `${name} (${formatCount(counts.phase.phases[phase] ?? 0)})`]);
  const formatPhaseCount = (...countedPhases) =>
    formatCount(countedPhases.reduce((sum, phase) => sum + (counts.totals.phases[phase] ?? 0), 0));
  return html`<header class="heading">
      <div>
        <h1>${formatHeadline(counts.totals, counts.isFiltered)}</h1>
        <p class="byline">
          ${formatPhaseCount(...CHARGING_PHASES)} charging · ${formatPhaseCount("done")} done · ${formatPhaseCount("idle")} idle ·${" "}
          ${counts.isFiltered ? `${formatCountWithNoun(fleet.devices, "charger")} in the fleet` : `${formatCountWithNoun(fleet.samples, "sample")} stored`}
          ${sites?.items.length > 0 && html`<a href=${buildLink("sites")}>${sites.next ? "Sites" : formatCountWithNoun(sites.items.length, "site")}</a>`}
        </p>
      </div>
    </header>
    <${SeverityTiles} fleet=${counts.severity} filters=${filters} />
    <${FaultCounts} counts=${counts.fault.faults} filters=${filters} />
    <div class="filters" role="search">
      <${TextFilter} name="q" label="Search by name or id" icon="search" filters=${filters} />
      <div>
        <${SortMenu} sorting=${sorting} />
        <${SiteFilter} sites=${sites} filters=${filters} />
        <${ChoiceFilter} name="phase" label="Any phase" filters=${filters} choices=${phaseChoices} />
        <${ChoiceFilter} name="chip" label="Any chip" filters=${filters} choices=${getChipChoices(access)} />
        <${ChoiceFilter} name="online" label="Online or not" filters=${filters} choices=${{ true: "Online", false: "Offline" }} />
        <${TextFilter} name="tag" label="Tag" filters=${filters} />
      </div>
      ${Object.keys(filters).length > 0 && html`<a href=${buildLink("", pickFilters(route.filters, ["sort", "order"]))}>Clear filters</a>`}
      ${fleet.devices > 1 && html`<${SelectButton} selection=${selection} />`}
    </div>
    <${SelectionBar} selection=${selection} items=${page.items} total=${access.role === "operator" ? counts.totals.devices : 0}>
      <${CompareButton} ids=${selection.ids} />
      ${access.role === "operator" && html`<${BulkBoardActions} selection=${selection} access=${access} />`}
    <//>
    <${PagedTable} page=${page} className="devices" columns=${COLUMNS} sorting=${sorting}
      renderRow=${(device) => html`<${DeviceRow} key=${device.id} device=${device} selection=${selection} />`}>
      <${EmptyState}>No charger matches these filters.<//>
    <//>`;
}
