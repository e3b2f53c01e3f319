// Operator actions at a charger: calibrating with a meter reading, and recording a cell replacement.

import { getDevicePath, sendJson } from "./api.js";
import { BoardField, RediagnosePrompt, parseFieldValue } from "./board.js";
import { Card } from "./components.js";
import { Dialog, DialogButton } from "./dialog.js";
import { formatQuantity } from "./format.js";
import { html, useState } from "./ui.js";

const [MIN_VOLTS, MAX_VOLTS] = [1, 5]; // the API's limits

export const FORCE_REQUIRED_STATUS = 409; // the HTTP status for a gain that is implausible or would hide an overvoltage

/** `rejection` is `{ text, message }` for a value that the service has already rejected with FORCE_REQUIRED_STATUS. */
export function CalibrationDialog({ state, rejection, onMeasured, onClose }) {
  const [text, setText] = useState(rejection?.text ?? "");
  const [rejectedText, setRejectedText] = useState(rejection?.text);
  const [forcedText, setForcedText] = useState(null);
  const force = text === forcedText; // an edited value must be validated again
  const handleSubmit = async () => {
    const volts = parseFieldValue("v_bat", text.replace(/v\s*$/i, "").replace(",", ".").trim());
    if (!(volts >= MIN_VOLTS && volts <= MAX_VOLTS))
      throw new Error(`Give the volts as a number from ${MIN_VOLTS} to ${MAX_VOLTS}, such as 4.17.`);
    try {
      onMeasured(await sendJson("POST", `${getDevicePath(state.id)}/calibration`, { v_bat: volts, force }));
    } catch (error) {
      if (error.status === FORCE_REQUIRED_STATUS) setRejectedText(text);
      throw error;
    }
  };
  const instructions = `Measure across the cell, just now. The charger last read ${formatQuantity(state.readings.v_bat, "V", 1)}; its gain is set so that the two agree.`;
  return html`<${Dialog} title="What does the meter read?" description=${rejection?.message ?? instructions} action="Set the gain"
    onSubmit=${handleSubmit} onClose=${onClose}>
    <div class="fields">
      <${BoardField} name="v_bat" label="Cell voltage, V" value=${text} fallback=${[]} onChange=${setText} />
      ${
        text === rejectedText &&
        html`<label class="choice">
        <input type="checkbox" checked=${force} onChange=${(event) => setForcedText(event.target.checked ? text : null)} />
        <span><b>Force this gain</b> <small>I have checked the value. A gain that is too low hides an overcharged cell.</small></span>
      </label>`
      }
    </div>
  <//>`;
}

const CellReplacementDialog = ({ state, onReplaced, onClose }) =>
  html`<${Dialog} title="Is another cell fitted?" action="Start its health afresh" onClose=${onClose}
    description="The alerts on the old cell's wear end, and its figures stay in the history. If the new cell has another capacity, edit the board too."
    onSubmit=${() => sendJson("POST", `${getDevicePath(state.id)}/replacement`).then(onReplaced)} />`;

export function CellActions({ state, access }) {
  const [statusMessage, setStatusMessage] = useState("");
  const [isPromptVisible, setPromptVisible] = useState(false);
  if (access.role !== "operator" || !state.ts) return null;
  const handleMeasured = ({ read: reportedVolts, measured: measuredVolts, previous_gain: previousGain, v_bat_gain: gain }) => {
    setStatusMessage(
      `It read ${formatQuantity(reportedVolts, "V", 1)} for your ${formatQuantity(measuredVolts, "V", 1)}, so its gain is now ${gain} and was ${previousGain}.`,
    );
    setPromptVisible(gain !== previousGain);
  };
  return html`<${Card} title="At the charger" className="cell-work">
      <div class="actions">
        ${state.readings.v_bat != null && html`<${DialogButton} label="I measured it with a meter" dialog=${CalibrationDialog}
          state=${state} onMeasured=${handleMeasured} />`}
        <${DialogButton} label="I replaced the cell" dialog=${CellReplacementDialog} state=${state}
          onReplaced=${() => setStatusMessage("The new cell's health starts afresh.")} />
      </div>
      <p class="muted" role="status">${statusMessage}</p>
    <//>
    ${isPromptVisible && html`<${RediagnosePrompt} state=${state} question="Did it always read that far off?"
      onDone=${() => setPromptVisible(false)} />`}`;
}
