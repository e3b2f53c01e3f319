// Closing an alert with a verdict, and exporting its samples for analysis.

import { downloadFile, sendJson } from "./api.js";
import { ErrorMessage } from "./components.js";
import { Dialog, DialogButton, NoteField } from "./dialog.js";
import { useAction } from "./live.js";
import { html, useState } from "./ui.js";

const VERDICTS = {
  fixed: ["Fixed", "The fault was there and has been mended. If it still holds, it is raised anew."],
  wrong: [
    "Wrong",
    "The fault was never there. It is not raised again for as long as these readings last, unless it is a danger: correct the board then, or shelve the alert.",
  ],
};

function CloseAlertDialog({ alert, path, onClose }) {
  const [verdict, setVerdict] = useState(alert.verdict);
  const [note, setNote] = useState("");
  return html`<${Dialog} title="How did it turn out?" description="The answers show how far each diagnosis can be trusted."
    action=${verdict ? `Close as ${verdict}` : "Close the alert"} isReady=${Boolean(verdict)} onClose=${onClose}
    onSubmit=${() => sendJson("POST", `${path}/close`, { verdict, note: note.trim() })}>
    <div class="fields">
      ${Object.entries(VERDICTS).map(
        ([value, [name, description]]) => html`<label class="choice">
          <input type="radio" name="verdict" checked=${value === verdict} onChange=${() => setVerdict(value)} />
          <span><b>${name}</b> <small>${description}</small></span>
        </label>`,
      )}
      <${NoteField} value=${note} onChange=${setNote} />
    </div>
  <//>`;
}

export const CloseButton = ({ alert, path }) =>
  html`<${DialogButton} label=${alert.verdict ? "Change the verdict" : "Close as fixed or wrong"} dialog=${CloseAlertDialog} alert=${alert}
    path=${path} />`;

/** Collapsed unless the verdict is "wrong", because false alerts are the most useful cases for improving the twin. */
export function CaseExport({ alert, path }) {
  const { runAction, error } = useAction();
  const [samplesFileName, boardFileName] = [`${alert.fault}.csv`, `${alert.fault}.board.json`];
  return html`<details class="card case" open=${alert.verdict === "wrong"}>
    <summary>Share this case</summary>
    <p class="muted">The samples from a week before the alert to a day after, and the board. Neither has an id, name, site, tag or note.</p>
    <div class="actions">
      <button type="button" onClick=${() => runAction(() => downloadFile(`${path}/samples`, samplesFileName))}>Download samples</button>
      <button type="button" onClick=${() => runAction(() => downloadFile(`${path}/board`, boardFileName))}>Download board</button>
    </div>
    <${ErrorMessage} error=${error} />
    <p><code>chargetwin replay ${samplesFileName} --boards ${boardFileName}</code></p>
  </details>`;
}
