// The dialog in which an operator maps a discovered sender's values to signals, with a live preview.

import { sendJson } from "./api.js";
import { ErrorMessage } from "./components.js";
import { NO_VALUE, formatCountWithNoun, formatQuantity } from "./format.js";
import { useAction } from "./live.js";
import { html, useEffect, useRef, useState } from "./ui.js";

// For each signal: [label, unit]. Boolean signals have no unit.
const SIGNAL_DEFINITIONS = {
  v_bat: ["Cell voltage", "V"],
  v_prog: ["PROG voltage", "V"],
  chrg: ["CHRG pin"],
  stdby: ["STDBY pin"],
  i_bat: ["Current into the cell", "A"],
  v_cc: ["Supply voltage", "V"],
  powered: ["Supply present"],
  t_bat: ["Cell temperature", "°C"],
  t_amb: ["Air temperature", "°C"],
  v_temp: ["TEMP voltage", "V"],
  v_bp: ["Output voltage", "V"],
  ce: ["Charging enabled"],
};
const DEBOUNCE_MS = 200;
const MAX_LISTED_SENDERS = 5;

export function formatSenderValue({ value, unit }) {
  if (value == null) return NO_VALUE;
  return `${typeof value === "number" ? Number(value.toPrecision(value % 1 ? 5 : 15)) : value} ${unit}`.trim();
}

function formatReading(signal, reading) {
  const [, unit] = SIGNAL_DEFINITIONS[signal];
  if (reading == null || unit) return formatQuantity(reading, unit, unit === "V" ? 1 : 0);
  if (signal === "chrg") return reading ? "charging" : "not charging";
  if (signal === "stdby") return reading ? "done" : "not done";
  return reading ? "yes" : "no";
}

function buildDefaultMapping({ key, value, unit }, signal) {
  const isMilliUnit = /^m[VA]$/.test(unit) || (SIGNAL_DEFINITIONS[signal][1] === "V" && !unit && value >= 1000);
  return { key, signal, scale: SIGNAL_DEFINITIONS[signal][1] && isMilliUnit ? 0.001 : 1, offset: 0, invert: false };
}

function MappingRow({ value, mapping, readings, onChange }) {
  const handleSignalChange = ({ target }) => onChange(target.value ? buildDefaultMapping(value, target.value) : null);
  const isNumber = mapping && SIGNAL_DEFINITIONS[mapping.signal][1];
  return html`<li>
    <span class="what">${value.name} <b>${formatSenderValue(value)}</b></span>
    <select aria-label="Signal of ${value.name}" class=${mapping ? "" : "unset"} value=${mapping?.signal ?? ""}
      onChange=${handleSignalChange}>
      <option value="">Not used</option>
      ${Object.entries(SIGNAL_DEFINITIONS).map(([signal, [name]]) => html`<option key=${signal} value=${signal}>${name}</option>`)}
    </select>
    ${
      isNumber &&
      html`<label>× <input aria-label="Factor of ${value.name}" inputmode="decimal" value=${mapping.scale}
      onInput=${({ target }) => onChange({ ...mapping, scale: target.value })} /></label>`
    }
    ${
      mapping &&
      !isNumber &&
      html`<label><input type="checkbox" checked=${mapping.invert}
        onChange=${({ target }) => onChange({ ...mapping, invert: target.checked })} /> Invert</label>`
    }
    ${mapping && html`<output>${formatReading(mapping.signal, readings?.[mapping.signal])}</output>`}
  </li>`;
}

function parseScales(mappings) {
  return mappings.map((mapping) => {
    const scale = Number(String(mapping.scale).replace(",", "."));
    if (!scale || !Number.isFinite(scale)) throw new Error("A factor is a number such as 0.001.");
    return { ...mapping, scale };
  });
}

export function AdoptDialog({ sender, onClose }) {
  const dialogRef = useRef();
  const [isAdopted] = useState(sender.kind === "adopted");
  const [deviceId, setDeviceId] = useState(sender.device);
  const [mappings, setMappings] = useState(sender.picks);
  const [adoptsSimilar, setAdoptsSimilar] = useState(sender.alike);
  const [{ preview, previewError }, setPreviewResult] = useState({});
  const { runAction, error } = useAction();
  const path = `heard/${sender.id}`;
  const postMappings = async (endpoint) =>
    sendJson("POST", `${path}/${endpoint}`, { device: deviceId, picks: parseScales(mappings), alike: adoptsSimilar });

  useEffect(() => dialogRef.current.showModal(), []);
  useEffect(() => {
    if (mappings.length === 0) return setPreviewResult({});
    let isCurrent = true;
    const fetchPreview = () =>
      postMappings("preview").then(
        (response) => ({ preview: response }),
        (caughtError) => ({ previewError: caughtError }),
      );
    const timer = setTimeout(() => fetchPreview().then((result) => isCurrent && setPreviewResult(result)), DEBOUNCE_MS);
    return () => {
      isCurrent = false;
      clearTimeout(timer);
    };
  }, [deviceId, mappings, sender.ts]);

  const createMappingHandler = (key) => (mapping) =>
    setMappings([...mappings.filter((other) => other.key !== key && other.signal !== mapping?.signal), ...(mapping ? [mapping] : [])]);
  const runAndClose = (action) => runAction(() => action().then(() => dialogRef.current.close()));
  const handleSubmit = (event) => {
    event.preventDefault();
    runAndClose(() => postMappings("adoption"));
  };
  const similarSenders = preview?.alike ?? [];
  const similarSendersText =
    similarSenders.slice(0, MAX_LISTED_SENDERS).join(", ") + (similarSenders.length > MAX_LISTED_SENDERS ? ", …" : "");

  return html`<dialog ref=${dialogRef} class="adopt" aria-labelledby="adopt-title" onClose=${onClose}>
    <form onSubmit=${handleSubmit}>
      <header>
        <h2 id="adopt-title">Which value is which?</h2>
        <p class="muted"><code>${sender.topic}</code></p>
      </header>
      <ul class="groups picks">
        ${sender.values.map(
          (value) => html`<${MappingRow} key=${value.key} value=${value} mapping=${mappings.find(({ key }) => key === value.key)}
            readings=${preview?.readings} onChange=${createMappingHandler(value.key)} />`,
        )}
      </ul>
      <footer>
        <label class="field">Device id
          <input value=${deviceId} required autocapitalize="off" spellcheck=${false} onInput=${({ target }) => setDeviceId(target.value)} />
        </label>
        <label class="alike">
          <input type="checkbox" checked=${adoptsSimilar} onChange=${({ target }) => setAdoptsSimilar(target.checked)} />
          <span>Adopt all alike, now and later${similarSenders.length > 0 && html`<small>${formatCountWithNoun(similarSenders.length, "other")} so far: ${similarSendersText}</small>`}</span>
        </label>
        ${preview?.warnings.map((warning) => html`<p class="caution" key=${warning}>${warning}</p>`)}
        <${ErrorMessage} error=${error ?? previewError} />
        <div class="actions">
          ${
            isAdopted &&
            html`<button type="button" class="danger"
              onClick=${() => runAndClose(() => sendJson("DELETE", `${path}/adoption`))}>Stop reading</button>`
          }
          <button type="button" onClick=${() => dialogRef.current.close()}>Cancel</button>
          <button class="primary" disabled=${mappings.length === 0}>${isAdopted ? "Save" : "Adopt"}</button>
        </div>
      </footer>
    </form>
  </dialog>`;
}
