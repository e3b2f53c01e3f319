// The form for a device's board. It edits only the operator layer: an empty field inherits from the lower layers.

import { getDevicePath, getJson, sendJson } from "./api.js";
import { ErrorMessage } from "./components.js";
import { Dialog } from "./dialog.js";
import { CHEMISTRIES } from "./labels.js";
import { getChipChoices } from "./lists.js";
import { useAction } from "./live.js";
import { html, useEffect, useRef, useState } from "./ui.js";

const BOOLEAN_LABELS = { true: "Yes", false: "No" };
const LEARN_OPTION = "learn"; // the form's value for a supply or chemistry that the twin should learn
const FIELD_CHOICES = {
  supply: { mains: "Mains: always on", usb: "USB: comes and goes", solar: "Solar: varies all day", [LEARN_OPTION]: "Learn it" },
  chemistry: { ...CHEMISTRIES, [LEARN_OPTION]: "Learn it" },
  ntc: BOOLEAN_LABELS,
  chrg_inverted: BOOLEAN_LABELS,
  stdby_inverted: BOOLEAN_LABELS,
};
const TEXT_FIELDS = ["name", "site", "tags", "chip"];
const CHARGE_CURRENT_FIELDS = ["r_prog", "charge_current"];
const CALIBRATION_FIELDS = ["v_bat", "v_prog", "v_cc", "v_temp", "v_bp"].flatMap((signal) => [
  [`${signal}_gain`, `${signal} gain`],
  [`${signal}_offset`, `${signal} offset, V`],
]);
export const FIELD_GROUPS = {
  Charger: {
    name: "Name",
    site: "Site",
    tags: "Tags, with commas between",
    chip: "Chip",
    supply: "Supply",
    r_prog: "PROG resistor, Ω",
    charge_current: "Or charge current, A",
    capacity_mah: "Cell capacity, mAh",
    chemistry: "Chemistry",
    float_voltage: "Float voltage, V",
    empty_voltage: "Goes dark at, V",
  },
  "Alert limits": {
    low_charge_percent: "Low charge under, %",
    critical_hours_left: "Critical with less left than, h",
    charge_temp_min_c: "Coldest cell to charge, °C",
    charge_temp_max_c: "Hottest cell to charge, °C",
    cell_temp_max_c: "Hottest cell at any time, °C",
  },
  "Thermistor and heat": {
    ntc: "TEMP has a thermistor",
    theta_ja: "Junction to air, °C/W",
    ntc_r1: "Supply to TEMP, Ω",
    ntc_r2: "TEMP to ground, Ω",
    ntc_r25: "Thermistor at 25 °C, Ω",
    ntc_beta: "Thermistor's B value, K",
  },
  "Readings and calibration": {
    v_bat_error: "v_bat may be off by, V",
    report_period: "Seconds between reports",
    chrg_inverted: "CHRG is inverted",
    stdby_inverted: "STDBY is inverted",
    ...Object.fromEntries(CALIBRATION_FIELDS),
  },
};
const LAYER_LABELS = { file: "boards file", reported: "device", fleet: "fleet default" }; // highest priority first

const formatFieldValue = (value) => (Array.isArray(value) ? value.join(", ") : String(value ?? ""));

/**
 * Returns the form text for field `name` of `layer`. A supply of `usb` with `supply_given: false` overrides the lower
 * layers and means that the twin learns the supply.
 */
const getFieldText = (layer, name) =>
  name === "supply" && layer.supply === "usb" && layer.supply_given === false ? LEARN_OPTION : formatFieldValue(layer[name]);

/** Returns the [value, source label] that field `name` has if the operator leaves it empty. */
function getInheritedValue(name, layers, board) {
  const exclusiveFields = CHARGE_CURRENT_FIELDS.includes(name) ? CHARGE_CURRENT_FIELDS : [name];
  const layer = Object.keys(LAYER_LABELS).find((layerName) =>
    exclusiveFields.some((exclusiveField) => exclusiveField in layers[layerName]),
  );
  if (layer) return [getFieldText(layers[layer], name), LAYER_LABELS[layer]];
  if (FIELD_CHOICES[name]?.[LEARN_OPTION]) return [LEARN_OPTION, "default"];
  return [name in layers.operator ? "" : formatFieldValue(board[name]), "default"];
}

/**
 * Parses `text` as a number unless `name` is a text field, and returns any other text unchanged. A decimal comma is
 * accepted, because many phone keypads have no decimal point.
 */
export function parseFieldValue(name, text) {
  const hasThousandsSeparator = /^[1-9]\d{0,2},\d{3}$/.test(text); // "1,200" is ambiguous, so it is sent as text and the service rejects it
  const number = hasThousandsSeparator || TEXT_FIELDS.includes(name) ? NaN : Number(text.replace(",", "."));
  return Number.isFinite(number) ? number : text;
}

/** Returns a copy of `layer` with `edits` applied. Booleans and tags stay text, which the service parses. */
export function applyEdits(layer, edits) {
  const result = { ...layer };
  for (const [name, text] of Object.entries(edits)) {
    if (text.trim()) result[name] = parseFieldValue(name, text.trim());
    else delete result[name];
  }
  if ("supply" in edits) delete result.supply_given;
  return result.supply === LEARN_OPTION ? { ...result, supply: "usb", supply_given: false } : result;
}

export const getBoardChoices = (access) => ({ ...FIELD_CHOICES, chip: getChipChoices(access) });

export function BoardField({ name, label, value, fallback: [inheritedValue, source], choices, onChange }) {
  const placeholder = inheritedValue ? `${choices?.[inheritedValue] ?? inheritedValue} (${source})` : "";
  const handleInput = (event) => onChange(event.target.value);
  // Only `supply` can override a lower layer with LEARN_OPTION. For other fields, the empty option means "learn".
  const isOffered = ([choice]) =>
    choice !== LEARN_OPTION || value === LEARN_OPTION || (name === "supply" && inheritedValue !== LEARN_OPTION);
  const isSigned = name.endsWith("_offset") || name.endsWith("_c"); // a phone's numeric keypad has no minus key
  const control = choices
    ? html`<select name=${name} class=${value ? "" : "unset"} value=${value} onChange=${handleInput}>
        <option value="">${placeholder || "Not set here"}</option>
        ${Object.entries(choices)
          .filter(isOffered)
          .map(([choice, text]) => html`<option value=${choice}>${text}</option>`)}
      </select>`
    : html`<input name=${name} value=${value} placeholder=${placeholder} autocomplete="off" onInput=${handleInput}
        inputmode=${TEXT_FIELDS.includes(name) || isSigned ? "text" : "decimal"} />`;
  return html`<label class="field">${label} ${control}</label>`;
}

function DeleteDeviceSection({ state }) {
  const { runAction, error } = useAction();
  const deleteDevice = () => runAction(() => sendJson("DELETE", getDevicePath(state.id)).then(() => location.assign("#/")));
  return html`<details class="removal">
    <summary>Delete this charger</summary>
    <p class="muted">Its samples, alerts and board go for good. If it reports again, it comes back as a new charger.</p>
    <button type="button" class="danger" onClick=${deleteDevice}>Delete ${state.id}</button>
    <${ErrorMessage} error=${error} />
  </details>`;
}

function BoardDialog({ state, layers, access, onSaved, onClose }) {
  const [edits, setEdits] = useState({});
  const canEdit = access.role === "operator";
  const saveBoard = () => sendJson("PUT", `${getDevicePath(state.id)}/board`, applyEdits(layers.operator, edits)).then(onSaved);
  const choices = getBoardChoices(access);
  const createChangeHandler = (name) => (text) => {
    const exclusiveField = text && CHARGE_CURRENT_FIELDS.includes(name) && CHARGE_CURRENT_FIELDS.find((other) => other !== name);
    setEdits((previousEdits) => ({ ...previousEdits, ...(exclusiveField && { [exclusiveField]: "" }), [name]: text }));
  };
  const renderField = ([name, label]) =>
    html`<${BoardField} key=${name} name=${name} label=${label} value=${edits[name] ?? getFieldText(layers.operator, name)}
      fallback=${getInheritedValue(name, layers, state.board)} choices=${choices[name]} onChange=${createChangeHandler(name)} />`;
  return html`<${Dialog} title="Board of ${state.id}" description="What is set here wins. An empty field takes the value shown in grey."
    action=${canEdit && "Save board"} onSubmit=${saveBoard} onClose=${onClose}>
    <div class="groups">
      ${Object.entries(FIELD_GROUPS).map(
        ([title, fields], index) => html`<details open=${index === 0 || Object.keys(fields).some((name) => name in layers.operator)}>
          <summary>${title}</summary>
          <fieldset disabled=${!canEdit} aria-label=${title}>${Object.entries(fields).map(renderField)}</fieldset>
        </details>`,
      )}
      ${canEdit && html`<${DeleteDeviceSection} state=${state} />`}
    </div>
  <//>`;
}

/**
 * Offers to rediagnose stored samples. A board change applies only from now on, and only the operator knows whether the
 * old board was wrong.
 */
export function RediagnosePrompt({ state, question = "Was the board always like this?", onDone }) {
  const cardRef = useRef();
  useEffect(() => cardRef.current.scrollIntoView({ block: "nearest" }), []);
  const { runAction, error } = useAction();
  const rediagnose = () => runAction(() => sendJson("POST", `${getDevicePath(state.id)}/rediagnose`, {}).then(onDone));
  return html`<section ref=${cardRef} class="card question" aria-label=${question}>
    <div>
      <h2>${question}</h2>
      <p class="muted">If so, the stored samples can be diagnosed again with it. Alerts that never held are then retracted.</p>
      <${ErrorMessage} error=${error} />
    </div>
    <div class="actions">
      <button type="button" onClick=${onDone}>No, only from now on</button>
      <button type="button" class="primary" onClick=${rediagnose}>Yes, diagnose again</button>
    </div>
  </section>`;
}

const serializeDiagnosticFields = ({ name, site, tags, ...rest }) => JSON.stringify(rest);

/** Opens the board dialog. `onChanged` is called when a save affects the diagnosis of a device that has samples. */
export function BoardButton({ state, access, onChanged }) {
  const [originalBoard, setOriginalBoard] = useState(null);
  const [layers, setLayers] = useState(null);
  const { runAction, error } = useAction();
  const openDialog = () =>
    runAction(() =>
      getJson(`${getDevicePath(state.id)}/board`)
        .then(setLayers)
        .then(() => setOriginalBoard(state.board)),
    );
  const handleSaved = (savedState) =>
    savedState.ts && serializeDiagnosticFields(savedState.board) !== serializeDiagnosticFields(originalBoard) && onChanged();
  return html`<button type="button" onClick=${openDialog}>${access.role === "operator" ? "Edit board" : "View board"}</button>
    <${ErrorMessage} error=${error} />
    ${layers && html`<${BoardDialog} state=${state} layers=${layers} access=${access} onSaved=${handleSaved}
      onClose=${() => setLayers(null)} />`}`;
}
