// The long-term history of one cell with all its charge cycles, or a comparison of several cells.

import { MAX_PAGE_SIZE, getAllPages, getDevicePath, getJson } from "./api.js";
import { Card, ErrorMessage, ErrorView, IconButton } from "./components.js";
import { DayChart, MAX_COMPARED_DEVICES } from "./day-chart.js";
import { DAY, formatCount } from "./format.js";
import { CycleTable, Timeline } from "./history.js";
import { usePage } from "./lists.js";
import { useLiveData } from "./live.js";
import { buildDeviceLink, setFilters } from "./router.js";
import { html, useState, useTitle } from "./ui.js";

const PERIOD_LABELS = { "30d": "Month", "90d": "3 months", "365d": "Year", all: "All" };
const MARKED_EVENT_TYPES = ["cell_replaced", "board_changed", "alert_raised", "alert_cleared"];
const MAX_SUGGESTIONS = 6;
const MIN_RELOAD_DELAY_MS = 60_000; // daily metrics change slowly

async function loadHistory(id, period) {
  const path = getDevicePath(id);
  const since = period === "all" ? null : Math.floor(Date.now() / 1000 - parseInt(period, 10) * DAY);
  const [state, days, events] = await Promise.all([
    getJson(path),
    getAllPages(`${path}/days`, { since }),
    getJson(`${path}/events`, { type: MARKED_EVENT_TYPES, order: "desc", limit: MAX_PAGE_SIZE }),
  ]);
  return { id, name: state.board.name || id, days, events: events.items, hasMoreEvents: Boolean(events.next) };
}

function DeviceSuggestions({ text, ids, onSelect }) {
  const { data, error } = useLiveData(
    () => getJson("devices", { q: text, sort: "name", limit: MAX_SUGGESTIONS + ids.length }),
    [text],
    MIN_RELOAD_DELAY_MS,
  );
  const suggestedDevices = data?.items.filter((device) => !ids.includes(device.id)).slice(0, MAX_SUGGESTIONS);
  return html`<${ErrorMessage} error=${error} />
    ${suggestedDevices?.length === 0 && html`<span class="muted">No other charger matches.</span>`}
    ${suggestedDevices?.map(({ id, board }) => html`<button type="button" key=${id} class="pill"
      onClick=${() => onSelect(id)}>Add ${board.name || id}</button>`)}`;
}

function ComparisonControls({ histories, ids }) {
  const [text, setText] = useState("");
  const showDevices = (devices) => {
    setText("");
    setFilters({ devices: devices.join(",") });
  };
  return html`<div class="filters compared">
    ${
      histories.length > 1 &&
      histories.map(
        ({ id, name }, index) => html`<span key=${id} class="series-${index} key">
        <a href=${buildDeviceLink(id)}>${name}</a>
        <${IconButton} icon="cross" label="Leave out ${name}" onClick=${() => showDevices(ids.filter((otherId) => otherId !== id))} />
      </span>`,
      )
    }
    ${
      ids.length < MAX_COMPARED_DEVICES &&
      html`<input type="search" aria-label="Compare with" placeholder="Compare with: name or id" value=${text} maxlength="200"
      autocapitalize="off" spellcheck=${false} onInput=${(event) => setText(event.target.value)} />`
    }
    ${text.trim() && html`<${DeviceSuggestions} text=${text.trim()} ids=${ids} onSelect=${(id) => showDevices([...ids, id])} />`}
  </div>`;
}

function AllCycles({ id }) {
  const { items, error, pager } = usePage(`${getDevicePath(id)}/cycles`, { order: "desc" }, undefined, ".all-cycles");
  return html`<${Card} title="All charge cycles" className="all-cycles">
    <${ErrorMessage} error=${error} />${items && html`<${CycleTable} cycles=${items} />`}${pager}
  <//>`;
}

export function CellHistoryView({ route: { filters } }) {
  const requestedIds = [...new Set((filters.devices ?? "").split(",").filter(Boolean))];
  const ids = requestedIds.slice(0, MAX_COMPARED_DEVICES);
  const period = Object.hasOwn(PERIOD_LABELS, filters.period) ? filters.period : "365d";
  const { data: histories, error } = useLiveData(
    () => Promise.all(ids.map((id) => loadHistory(id, period))),
    [ids, period],
    MIN_RELOAD_DELAY_MS,
  );
  const singleHistory = histories?.length === 1 && histories[0];
  useTitle(singleHistory ? `Life of ${singleHistory.name}` : "Chargers compared");
  if (!ids.length) return html`<${ErrorView} error=${{ message: "This address names no charger." }} />`;
  if (!histories?.length || error?.status === 404) return error && html`<${ErrorView} error=${error} />`;
  return html`<header class="heading">
      <div>
        <h1>${singleHistory ? html`<span class="muted">Life of</span> <a href=${buildDeviceLink(singleHistory.id)}>${singleHistory.name}</a>` : `${histories.length} chargers compared`}</h1>
        <p class="byline">One point a day, by the days of UTC.</p>
      </div>
    </header>
    ${error?.status !== 0 && html`<${ErrorMessage} error=${error} />`}
    ${requestedIds.length > ids.length && html`<p class="caution">A chart holds ${MAX_COMPARED_DEVICES} chargers, so these are the first of ${requestedIds.length}.</p>`}
    <${ComparisonControls} histories=${histories} ids=${ids} />
    <${Card}>
      <${DayChart} key=${[ids, period].join()} histories=${histories}>
        <div class="segments" role="group" aria-label="Time up to today">
          ${Object.entries(PERIOD_LABELS).map(
            ([value, name]) =>
              html`<button type="button" aria-pressed=${value === period} onClick=${() => setFilters({ period: value })}>${name}</button>`,
          )}
        </div>
      <//>
      ${histories.some((history) => history.hasMoreEvents) && html`<p class="muted">Only a charger's latest ${formatCount(MAX_PAGE_SIZE)} events are marked.</p>`}
    <//>
    ${
      singleHistory &&
      html`<div class="columns">
      <div><${AllCycles} key=${singleHistory.id} id=${singleHistory.id} /></div>
      <div><${Card} title="Alerts and changes"><${Timeline} events=${singleHistory.events} showsFaultLabels /><//></div>
    </div>`
    }`;
}
