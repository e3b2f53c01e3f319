// A modal form, for changes that need input or confirmation.

import { ErrorMessage } from "./components.js";
import { useAction } from "./live.js";
import { html, useEffect, useRef, useState } from "./ui.js";

const MAX_NOTE_LENGTH = 4000; // the API's limit
const DURATION_LABELS = { "1h": "1 hour", "8h": "8 hours", "24h": "1 day", "7d": "1 week", "30d": "30 days" };

/**
 * `action` is the label of the button that calls `onSubmit`; without it, the dialog is read-only. The dialog closes
 * when `onSubmit` succeeds, and shows the error when it fails.
 */
export function Dialog({ title, description, action, isReady = true, onSubmit, onClose, children }) {
  const dialogRef = useRef();
  const [isBusy, setBusy] = useState(false);
  const { runAction, error } = useAction();
  useEffect(() => dialogRef.current.showModal(), []);
  const closeDialog = () => dialogRef.current?.close();
  const handleSubmit = (event) => {
    event.preventDefault();
    runAction(() => {
      setBusy(true);
      return onSubmit()
        .then(closeDialog)
        .finally(() => setBusy(false));
    });
  };
  return html`<dialog ref=${dialogRef} aria-labelledby="dialog-title" onClose=${onClose}>
    <form onSubmit=${handleSubmit}>
      <header><h2 id="dialog-title">${title}</h2><p class="muted">${description}</p></header>
      ${children}
      <footer>
        <${ErrorMessage} error=${error} />
        <div class="actions">
          <button type="button" onClick=${closeDialog}>${action ? "Cancel" : "Close"}</button>
          ${action && html`<button class="primary" disabled=${!isReady} aria-busy=${isBusy}>${action}</button>`}
        </div>
      </footer>
    </form>
  </dialog>`;
}

/** A button that opens the component `dialog`, passing it `onClose` and the remaining props. */
export function DialogButton({ label, dialog: DialogComponent, disabled, ...rest }) {
  const [isOpen, setOpen] = useState(false);
  return html`<button type="button" disabled=${disabled} onClick=${() => setOpen(true)}>${label}</button>
    ${isOpen && html`<${DialogComponent} ...${rest} onClose=${() => setOpen(false)} />`}`;
}

export const NoteField = ({ value, onChange }) =>
  html`<textarea rows="2" aria-label="Note" placeholder="A note for whoever looks next (optional)" maxlength=${MAX_NOTE_LENGTH}
    value=${value} onInput=${(event) => onChange(event.target.value)} />`;

export const DurationField = ({ label, value, onChange }) =>
  html`<select class="grow" aria-label=${label} value=${value} onChange=${(event) => onChange(event.target.value)}>
    ${Object.entries(DURATION_LABELS).map(([duration, name]) => html`<option value=${duration}>For ${name}</option>`)}
  </select>`;
