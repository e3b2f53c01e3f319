// The view of one alert: its advice, its evidence on the chart, the candidate causes and the operators' actions.

import { getDevicePath, getJson, sendJson } from "./api.js";
import {
  AlertBadges,
  AlertTimeRange,
  Badge,
  Card,
  DefinitionList,
  ErrorMessage,
  ErrorView,
  PhaseLabel,
  RelativeTime,
  SeverityIcon,
  isShelved,
} from "./components.js";
import { CandidateList, EvidenceList } from "./diagnosis.js";
import { DurationField, NoteField } from "./dialog.js";
import { DAY, HOUR, formatQuantity, insertNonBreakingSpaces, toEpochSeconds } from "./format.js";
import { Timeline } from "./history.js";
import { SEVERITIES, getAlertLabel } from "./labels.js";
import { LiveChart } from "./live-chart.js";
import { useAction, useLiveData } from "./live.js";
import { buildDeviceLink } from "./router.js";
import { html, useState, useTitle } from "./ui.js";
import { CaseExport, CloseButton } from "./verdict.js";

const MAX_HISTORY_EVENTS = 200; // a recurring fault has an unbounded number of events
const MIN_CONTEXT_S = HOUR; // shown before the onset and after the diagnosis
const SLOW_FAULT_CONTEXT_S = { battery_low: 2 * DAY, battery_draining: 7 * DAY, capacity_fade: 14 * DAY }; // these faults develop over days
const FAULTS_WITH_FORECAST = ["battery_low", "battery_draining", "input_lost"]; // for other faults, a forecast only takes space from the evidence

async function loadAlert(path) {
  const [alert, history] = await Promise.all([getJson(path), getJson(`${path}/history`, { order: "desc", limit: MAX_HISTORY_EVENTS })]);
  return { alert, history: history.items, device: await getJson(getDevicePath(alert.device)) };
}

function EvidenceChart({ alert, history, learned }) {
  const [zoom, setZoom] = useState(null);
  // The evidence belongs to the latest diagnosis, which may be later than the time at which the alert was raised.
  const diagnosisTs = history.find((event) => event.evidence)?.ts ?? alert.ts;
  const [onset, diagnosedAt] = [toEpochSeconds(alert.since), toEpochSeconds(diagnosisTs)];
  const contextSeconds = Math.max(SLOW_FAULT_CONTEXT_S[alert.fault] ?? MIN_CONTEXT_S, (diagnosedAt - onset) / 2);
  return html`<${LiveChart} device=${alert.device} range=${[onset - contextSeconds, diagnosedAt + contextSeconds]} reloadKey=${diagnosisTs}
    zoom=${zoom} onZoom=${setZoom} alert=${{ ...alert, ts: diagnosisTs }} learned=${learned}
    hasForecast=${FAULTS_WITH_FORECAST.includes(alert.fault)} />`;
}

function AlertActions({ alert, path }) {
  const [note, setNote] = useState("");
  const [until, setUntil] = useState("8h");
  const [statusMessage, setStatusMessage] = useState("");
  const { runAction, error } = useAction();
  const createActionHandler = (action, successMessage, extraFields) => () =>
    runAction(async () => {
      setStatusMessage("");
      await sendJson("POST", `${path}/${action}`, { note: note.trim(), ...extraFields });
      setNote((currentNote) => (currentNote === note ? "" : currentNote));
      setStatusMessage(successMessage);
    });
  const unacknowledge = () => runAction(() => sendJson("DELETE", `${path}/ack`).then(() => setStatusMessage("Nobody has it now.")));
  return html`<div class="response">
    <${NoteField} value=${note} onChange=${setNote} />
    <div class="actions">
      ${
        !alert.verdict &&
        html`<button type="button" class="grow ${alert.acknowledged ? "" : "primary"}"
          onClick=${alert.acknowledged ? unacknowledge : createActionHandler("ack", "Acknowledged.")}>
        ${alert.acknowledged ? "Undo acknowledgement" : "Acknowledge"}
      </button>`
      }
      <button type="button" disabled=${!note.trim()} onClick=${createActionHandler("notes", "The note is saved.")}>Add note</button>
    </div>
    ${
      !alert.verdict &&
      html`<div class="actions">
      <${DurationField} label="How long to shelve" value=${until} onChange=${setUntil} />
      <button type="button" title="Send no notifications of this alert for that long, unless it becomes a new danger"
        onClick=${createActionHandler("shelve", "Shelved: no notifications until then.", { until })}>Shelve</button>
      ${isShelved(alert) && html`<button type="button"
        onClick=${createActionHandler("shelve", "Notifications are on again.", { until: "now" })}>Unshelve</button>`}
    </div>`
    }
    <${CloseButton} alert=${alert} path=${path} />
    <${ErrorMessage} error=${error} />
    <p class="muted outcome" role="status">${statusMessage}</p>
  </div>`;
}

const AdviceCards = ({ alert, path, access }) =>
  html`<${Card} title="What to do" className="advice">
      <p class="lead">${alert.verdict === "wrong" ? "Nothing: someone has found that this fault was never there." : insertNonBreakingSpaces(alert.advice)}</p>
      ${access.role === "operator" && html`<${AlertActions} alert=${alert} path=${path} />`}
    <//>
    <${Card} title=${alert.confidence === "confirmed" ? "The cause" : "What it could be"}><${CandidateList} alert=${alert} /><//>`;

const RetractedCard = () =>
  html`<${Card} title="Nothing to do" className="advice">
    <p class="lead">This fault never held. The past was diagnosed again, with a corrected board or with samples that came late.</p>
  <//>`;

const DeviceStatusCard = ({ device }) =>
  html`<${Card} title=${device.online ? "The charger now" : "The charger when last heard"}>
    <${DefinitionList} rows=${[
      ["Phase", html`<${PhaseLabel} phase=${device.phase} />`],
      ["Cell voltage", formatQuantity(device.readings.v_bat, "V")],
      ["Current", formatQuantity(device.current, "A")],
      ["Last heard", html`<${RelativeTime} time=${device.ts} />`],
    ]} />
  <//>`;

export function AlertView({ access, route: { id } }) {
  const path = `alerts/${encodeURIComponent(id)}`;
  const { data, error } = useLiveData(() => loadAlert(path), [id]);
  useTitle(data ? `${getAlertLabel(data.alert)} on ${data.alert.device}` : "Alert");
  if (!data || error?.status === 404) return error && html`<${ErrorView} error=${error} />`;
  const { alert, history, device } = data;
  return html`<header class="heading alert-heading ${alert.state}">
      <${SeverityIcon} severity=${alert.severity} />
      <div>
        <h1>${getAlertLabel(alert)} <span class="muted">on</span> <a href=${buildDeviceLink(device.id)}>${device.board.name || device.id}</a></h1>
        <p class="byline">
          <${Badge} variant=${alert.retracted ? "" : alert.severity}>${SEVERITIES[alert.severity]}<//>
          <${AlertBadges} alert=${alert} />
          <${AlertTimeRange} alert=${alert} />
          <code>${alert.fault}</code>
        </p>
      </div>
    </header>
    <div class="columns alert">
      <div>
        <${Card} title=${alert.retracted ? "What the twin had said" : "What the twin saw"} className="saw">
          <p class="lead">${insertNonBreakingSpaces(alert.message)}</p>
          <${EvidenceList} evidence=${alert.evidence} />
        <//>
        <${Card} className="curve"><${EvidenceChart} alert=${alert} history=${history} learned=${device.learned} /><//>
      </div>
      <div>
        ${alert.retracted ? html`<${RetractedCard} />` : html`<${AdviceCards} alert=${alert} path=${path} access=${access} />`}
        <${DeviceStatusCard} device=${device} />
        <${Card} title=${history.length < MAX_HISTORY_EVENTS ? "History" : `History: the latest ${MAX_HISTORY_EVENTS} events`}><${Timeline}
          events=${history} /><//>
        <${CaseExport} alert=${alert} path=${path} />
      </div>
    </div>`;
}
