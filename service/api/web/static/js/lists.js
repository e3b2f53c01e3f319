// Code shared by the lists: filters that are stored in the URL, and cursor pagination.

import { getJson } from "./api.js";
import { ErrorMessage, Icon } from "./components.js";
import { formatCount } from "./format.js";
import { getFaultLabel } from "./labels.js";
import { useLiveData } from "./live.js";
import { setFilters } from "./router.js";
import { html, useEffect, useRef, useState } from "./ui.js";

const PAGE_SIZE = 50;
const DEBOUNCE_MS = 250;
const MAX_SITE_OPTIONS = 200; // with more sites, the filter is a text input instead of a menu
const SITES_RELOAD_DELAY_MS = 60_000;
const VIEW_OPTIONS = ["show", "sort", "order"];

/** Returns true if the service rejected the request's parameters, such as a tag that no device has. */
export const isQueryError = (error) => error?.status === 400 || error?.status === 404;

/**
 * Loads and refreshes one page of the list at `path`, and returns it with its `pager` buttons. `transformItems` may add
 * data to the items. Changing the page scrolls to the element that matches `scrollSelector`.
 */
export function usePage(path, filters, transformItems = (items) => items, scrollSelector = "body") {
  const key = JSON.stringify(filters);
  const [pagination, setPagination] = useState({ key, cursors: [] });
  if (pagination.key !== key) setPagination({ key, cursors: [] });
  const cursors = pagination.key === key ? pagination.cursors : [];
  const cursor = cursors.at(-1);
  const loadPage = async () => {
    const { items, next } = await getJson(path, { ...filters, limit: PAGE_SIZE, cursor });
    return { items: await transformItems(items), next };
  };
  const { data, error, isStale } = useLiveData(loadPage, [path, key, cursor]);
  const createPageHandler = (nextCursors) => () => {
    if (isStale) return;
    setPagination({ key, cursors: nextCursors });
    document.querySelector(scrollSelector).scrollIntoView();
  };
  const pager =
    (cursor || data?.next) &&
    html`<nav class="pager" aria-label="Pages">
      <button type="button" disabled=${!cursor} onClick=${createPageHandler(cursors.slice(0, -1))}><${Icon} name="left" />Previous</button>
      <span class="muted">Page ${cursors.length + 1}</span>
      <button type="button" disabled=${!data?.next} onClick=${createPageHandler([...cursors, data?.next])}>Next<${Icon}
        name="right" /></button>
    </nav>`;
  const isInvalid = Boolean(error) && (isStale || isQueryError(error));
  return { items: isInvalid ? undefined : data?.items, error, isStale, pager: !isQueryError(error) && pager };
}

function ColumnHeader({ column: [heading, classes, sort], sorting }) {
  if (!sort) return html`<th class=${classes}>${heading}</th>`;
  const isSorted = sort === sorting.sort;
  const isDescending = isSorted && sorting.order === "desc";
  return html`<th class=${classes} aria-sort=${isSorted ? (isDescending ? "descending" : "ascending") : null}>
    <button type="button" onClick=${() => setFilters({ sort, order: isSorted && !isDescending ? "desc" : "" })}>${heading}</button>
  </th>`;
}

/**
 * Renders a `page` from `usePage` as a table. `renderRow` renders one item, and children are shown if there is none.
 * Each of `columns` is [header, CSS class, optional sort key]. `sorting` is the current `{ sort, order }`.
 */
export const PagedTable = ({ page, className, columns, sorting, renderRow, children }) =>
  html`${page.error?.status !== 0 && html`<${ErrorMessage} error=${page.error} />`}
    ${page.items?.length === 0 && html`<div class="card">${children}</div>`}
    ${
      page.items?.length > 0 &&
      html`<div class="card flush" aria-busy=${page.isStale}>
      <table class="rows ${className}" onKeyDown=${moveRowFocus}>
        <thead><tr>${columns.map((column) => html`<${ColumnHeader} column=${column} sorting=${sorting} />`)}</tr></thead>
        <tbody>${page.items.map(renderRow)}</tbody>
      </table>
    </div>`
    }
    ${page.pager}`;

function moveRowFocus(event) {
  const row = event.target.closest("tr");
  const nextRow = { ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling }[event.key];
  if (!nextRow) return;
  event.preventDefault();
  nextRow.querySelector(event.target.matches("input") ? "input" : "a")?.focus();
}

function focusFirstRow(event) {
  if (event.key !== "ArrowDown") return;
  event.preventDefault();
  document.querySelector(".rows a")?.focus();
}

export function TextFilter({ name, label, filters, icon }) {
  const appliedValue = filters[name] ?? "";
  const [text, setText] = useState(appliedValue);
  const lastAppliedRef = useRef(appliedValue);
  useEffect(() => {
    if (appliedValue !== lastAppliedRef.current) setText((lastAppliedRef.current = appliedValue));
  }, [appliedValue]);
  useEffect(() => {
    if (text.trim() === lastAppliedRef.current) return undefined;
    const timer = setTimeout(() => setFilters({ [name]: (lastAppliedRef.current = text.trim()) }), DEBOUNCE_MS);
    return () => clearTimeout(timer);
  }, [text]);
  return html`<label class="text-filter ${icon ? "grow" : ""}">
    ${icon && html`<${Icon} name=${icon} />`}
    <input type="search" aria-label=${label} placeholder=${label} value=${text} autocapitalize="off" spellcheck=${false}
      onInput=${(event) => setText(event.target.value)} onKeyDown=${focusFirstRow} />
  </label>`;
}

/** `choices` maps values to labels, or is an array of such pairs. An unknown value in the URL is added as an option. */
export function ChoiceFilter({ name, label, filters, choices = [] }) {
  const value = filters[name] ?? "";
  const options = new Map([["", label], ...(Array.isArray(choices) ? choices : Object.entries(choices))]);
  if (!options.has(value)) options.set(value, value);
  return html`<select aria-label=${label} class=${value && "set"} value=${value}
    onChange=${(event) => setFilters({ [name]: event.target.value })}>
    ${[...options].map(([choice, text]) => html`<option key=${choice} value=${choice}>${text}</option>`)}
  </select>`;
}

/** Returns the first page of sites, or undefined until it has loaded. */
export const useSites = () => useLiveData(() => getJson("sites", { limit: MAX_SITE_OPTIONS }), [], SITES_RELOAD_DELAY_MS).data;

/** The filter by site. It renders nothing if the fleet has no sites. */
export function SiteFilter({ sites, filters }) {
  if (sites?.next) return html`<${TextFilter} name="site" label="Site" filters=${filters} />`;
  const choices = sites?.items.map(({ site }) => [site, site]) ?? [];
  return (
    (choices.length > 0 || filters.site) && html`<${ChoiceFilter} name="site" label="Any site" filters=${filters} choices=${choices} />`
  );
}

export const getChipChoices = (access) => Object.fromEntries(access.chips.map((chip) => [chip, chip.toUpperCase()]));

/** A button for each fault in `counts`, most frequent first, that filters the list by that fault. */
export function FaultCounts({ counts, filters }) {
  const faults = Object.entries({ ...(filters.fault && { [filters.fault]: 0 }), ...counts })
    .filter(([fault, faultCount]) => faultCount > 0 || fault === filters.fault)
    .sort(
      ([firstFault, firstCount], [secondFault, secondCount]) =>
        secondCount - firstCount || getFaultLabel(firstFault).localeCompare(getFaultLabel(secondFault)),
    );
  const renderFaultButton = ([fault, faultCount]) =>
    html`<button type="button" key=${fault} class="pill" aria-pressed=${fault === filters.fault}
      onClick=${() => setFilters({ fault: fault === filters.fault ? "" : fault })}>
      ${getFaultLabel(fault)} <b>${formatCount(faultCount)}</b>
    </button>`;
  return faults.length > 0 && html`<div class="pills" role="group" aria-label="Filter by fault">${faults.map(renderFaultButton)}</div>`;
}

/**
 * Returns the filters in the URL. Unknown names are included, so that the service rejects them and does not list
 * everything.
 */
export const getFilters = (route) => Object.fromEntries(Object.entries(route.filters).filter(([name]) => !VIEW_OPTIONS.includes(name)));

/** Returns the non-empty `filters` whose name is in `names`. */
export const pickFilters = (filters, names) =>
  Object.fromEntries(names.filter((name) => filters[name]).map((name) => [name, filters[name]]));
