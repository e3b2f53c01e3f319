// The entry point of the HTML report: the device layout, with data embedded in the file by service/api/web/report.py.

import { Chart } from "./chart.js";
import { Brand, EmptyState, SeverityIcon } from "./components.js";
import { AlertSummary, DeviceLayout } from "./device-view.js";
import { CandidateList, EvidenceList } from "./diagnosis.js";
import { formatCount, formatCountWithNoun, formatFullTimestamp, toEpochSeconds } from "./format.js";
import { getAlertLabel } from "./labels.js";
import { ThemeButton } from "./theme.js";
import { html, render, useState, useTitle } from "./ui.js";

function ReportDevice({ device: { state, chart, alerts, cycles, events, samples: sampleCount } }) {
  const [zoom, setZoom] = useState(null);
  useTitle(state.board.name || state.id);
  const findings = alerts.map(
    (alert) => html`<${AlertSummary} key=${alert.fault} alert=${alert}>
      <${EvidenceList} evidence=${alert.evidence} />
      ${alert.confidence === "suspected" && html`<${CandidateList} alert=${alert} />`}
    <//>`,
  );
  const status = html`<span class="muted">${formatCountWithNoun(sampleCount, "sample")}${state.ts && ` up to ${formatFullTimestamp(state.ts)}`}</span>`;
  return html`<${DeviceLayout} state=${state} status=${status} cycles=${cycles} events=${events} now=${toEpochSeconds(state.ts)}
    findings=${alerts.length ? findings : html`<p class="caution ok"><${SeverityIcon} severity="ok" />No fault was found.</p>`}
    chart=${html`<${Chart} chart=${chart} zoom=${zoom} onZoom=${setZoom} alert=${alerts[0]} learned=${state.learned} />`} />`;
}

function formatAlertSummary(alert) {
  const qualifier = alert.state === "cleared" ? "cleared" : alert.confidence === "suspected" && "suspected";
  return qualifier ? `${getAlertLabel(alert)} (${qualifier})` : getAlertLabel(alert);
}

const DeviceSelector = ({ devices, selectedDevice, onSelect }) =>
  html`<nav class="picker" aria-label="Devices">
    ${devices.map((device) => {
      const { state, alerts } = device;
      return html`<button type="button" key=${state.id} class=${alerts[0]?.state}
        aria-pressed=${device === selectedDevice} onClick=${() => onSelect(device)}>
        <${SeverityIcon} severity=${alerts[0]?.severity ?? "ok"} />
        <span>
          <b>${state.board.name || state.id}</b>
          <small>${alerts.map(formatAlertSummary).join(", ") || "No fault found"}</small>
        </span>
      </button>`;
    })}
  </nav>`;

function Report({ devices, total: totalCount }) {
  const [selectedDevice, setSelectedDevice] = useState(devices[0]);
  return html`<header class="top">
      <div>
        <span class="brand"><${Brand} /></span>
        <span class="muted grow">Report on ${formatCountWithNoun(totalCount, "charger")}</span>
        <${ThemeButton} />
      </div>
    </header>
    <main>
      ${totalCount > devices.length && html`<p class="caution">These are the worst ${devices.length} of ${formatCount(totalCount)} chargers.</p>`}
      ${devices.length > 1 && html`<${DeviceSelector} devices=${devices} selectedDevice=${selectedDevice} onSelect=${setSelectedDevice} />`}
      ${selectedDevice ? html`<${ReportDevice} key=${selectedDevice.state.id}
        device=${selectedDevice} />` : html`<${EmptyState}>There were no samples.<//>`}
    </main>`;
}

const rootElement = document.getElementById("app");
rootElement.replaceChildren();
render(html`<${Report} ...${JSON.parse(document.getElementById("data").textContent)} />`, rootElement);
