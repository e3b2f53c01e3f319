// The live view of one device.

import { getDevicePath, getJson } from "./api.js";
import { BoardButton, RediagnosePrompt } from "./board.js";
import { CellActions } from "./cell-actions.js";
import { EmptyState, ErrorView, RelativeTime } from "./components.js";
import { AlertSummary, DeviceLayout } from "./device-view.js";
import { DAY, HOUR, toEpochSeconds } from "./format.js";
import { SEVERITIES } from "./labels.js";
import { LiveChart } from "./live-chart.js";
import { useLiveData } from "./live.js";
import { BoardQuestions } from "./questions.js";
import { buildCellHistoryLink, buildLink, buildSiteLink } from "./router.js";
import { html, useState, useTitle } from "./ui.js";

const PERIODS_S = { "1 h": HOUR, "6 h": 6 * HOUR, "24 h": DAY, "7 d": 7 * DAY, "30 d": 30 * DAY };
const LATEST_ITEMS_QUERY = { order: "desc", limit: 50 };

const getSeverityRank = (alert) => Object.keys(SEVERITIES).indexOf(alert.severity);
/** Returns true if `events` is the device's complete history and no event is older than a week. */
const isNew = (events) =>
  events.length < LATEST_ITEMS_QUERY.limit && events.every(({ ts }) => Date.now() / 1000 - toEpochSeconds(ts) < 7 * DAY);

async function loadDevice(id) {
  const path = getDevicePath(id);
  const [state, alerts, cycles, events] = await Promise.all([
    getJson(path),
    getJson("alerts", { device: id, state: "active" }),
    getJson(`${path}/cycles`, LATEST_ITEMS_QUERY),
    getJson(`${path}/events`, LATEST_ITEMS_QUERY),
  ]);
  return {
    state,
    alerts: alerts.items.sort((first, second) => getSeverityRank(first) - getSeverityRank(second)),
    cycles: cycles.items,
    events: events.items,
  };
}

function HistoryChart({ state }) {
  const [period, setPeriod] = useState(state.estimates.time_to_empty_s > DAY ? 7 * DAY : DAY); // a longer period leaves room for the forecast
  const [zoom, setZoom] = useState(null);
  if (!state.ts) return html`<${EmptyState}>This charger has sent no sample yet.<//>`;
  const createPeriodHandler = (seconds) => () => {
    setPeriod(seconds);
    setZoom(null);
  };
  const latestTs = toEpochSeconds(state.ts);
  const range = [latestTs - period, Math.max(latestTs, Date.now() / 1000)];
  return html`<${LiveChart} device=${state.id} range=${range} latestTs=${latestTs} reloadKey=${period} zoom=${zoom} onZoom=${setZoom}>
    <div class="segments" role="group" aria-label="Time up to the latest sample">
      ${Object.entries(PERIODS_S).map(
        ([name, seconds]) =>
          html`<button type="button" aria-pressed=${!zoom && seconds === period} onClick=${createPeriodHandler(seconds)}>${name}</button>`,
      )}
    </div>
  <//>`;
}

function OnlineStatus({ state: { online, ts } }) {
  if (!ts) return html`<span class="presence waiting">No sample yet</span>`;
  return html`<span class="presence ${online ? "ok" : "warning"}">
    <span>${online ? "Online" : "Offline"}, heard <${RelativeTime} time=${ts} /></span>
  </span>`;
}

export function DeviceView({ access, route: { id } }) {
  const { data, error } = useLiveData(() => loadDevice(id), [id]);
  const [promptedDeviceId, setPromptedDeviceId] = useState(null); // the device whose board was just changed in this view
  useTitle(data?.state.board.name || id);
  if (!data || error?.status === 404) return error && html`<${ErrorView} error=${error} />`;
  const { state, alerts, cycles, events } = data;
  const status = html`<${OnlineStatus} state=${state} />
    ${state.ts && html`<a class="button" href=${buildCellHistoryLink([id])}>Cell's life</a>`}
    <a class="button" href=${buildLink("alerts", { device: id, show: "all" })}>Past alerts</a>
    <${BoardButton} state=${state} access=${access} onChanged=${() => setPromptedDeviceId(id)} />`;
  const prompt = promptedDeviceId === id && html`<${RediagnosePrompt} state=${state} onDone=${() => setPromptedDeviceId(null)} />`;
  const boardQuestions =
    access.role === "operator" && state.ts && html`<${BoardQuestions} state=${state} access=${access} isNew=${isNew(events)} />`;
  return html`<${DeviceLayout} state=${state} status=${status} prompt=${prompt} boardQuestions=${boardQuestions} cycles=${cycles}
    events=${events}
    findings=${alerts.map((alert) => html`<${AlertSummary} key=${alert.id} alert=${alert} />`)}
    chart=${html`<${HistoryChart} state=${state} />`} getTagLink=${(tag) => buildLink("", { tag })}
    getSiteLink=${buildSiteLink} aside=${html`<${CellActions} state=${state} access=${access} />`} />`;
}
