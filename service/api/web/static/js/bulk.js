// Bulk changes to the selected rows. A dry run counts the matching rows first, and the submit button shows the count.

import { sendJson } from "./api.js";
import { BoardField, FIELD_GROUPS, applyEdits, getBoardChoices } from "./board.js";
import { ErrorMessage } from "./components.js";
import { Dialog, DialogButton, DurationField, NoteField } from "./dialog.js";
import { formatCount, formatCountWithNoun } from "./format.js";
import { useLiveData } from "./live.js";
import { html, useState } from "./ui.js";

/** A dialog that sends one bulk request. `verb`, `pastTenseVerb` and `noun` form its button and result texts. */
function BulkChangeDialog({
  selection,
  method,
  path,
  body,
  dryRunBody = body,
  verb,
  pastTenseVerb,
  noun,
  isComplete = true,
  children,
  ...rest
}) {
  const { query } = selection;
  const { data, error, isStale } = useLiveData(() => sendJson(method, path, dryRunBody, { ...query, dry_run: true }), [query]);
  const handleSubmit = async () => {
    const { matched: matchedCount, done: changedCount, problem } = await sendJson(method, path, body, query);
    if (changedCount < matchedCount)
      throw new Error(`Only ${formatCount(changedCount)} of ${formatCountWithNoun(matchedCount, noun)} could be changed. ${problem}`);
    selection.setSelectionMode(false, `${pastTenseVerb} ${formatCountWithNoun(changedCount, noun)}.`);
  };
  return html`<${Dialog} ...${rest} action=${data ? `${verb} ${formatCountWithNoun(data.matched, noun)}` : "Counting…"}
    isReady=${isComplete && !isStale && !error && data.matched > 0} onSubmit=${handleSubmit}>
    <div class="fields">${children}<${ErrorMessage} error=${error} /></div>
  <//>`;
}

function BoardChangeDialog({ access, ...rest }) {
  const [name, setName] = useState("site");
  const [text, setText] = useState("");
  const [isUnset, setUnset] = useState(false);
  const handleFieldChange = (event) => {
    setName(event.target.value);
    setText("");
  };
  const renderOptions = (fields) => Object.entries(fields).map(([field, label]) => html`<option value=${field}>${label}</option>`);
  return html`<${BulkChangeDialog} ...${rest} method="PATCH" path="boards" noun="charger" dryRunBody=${{}}
    isComplete=${isUnset || Boolean(text.trim())} body=${isUnset ? { [name]: null } : applyEdits({}, { [name]: text })}
    verb="Change" pastTenseVerb="Changed" title="Set a field of their boards"
    description="The value replaces what each has, from now on.">
    <label class="field">Field
      <select value=${name} onChange=${handleFieldChange}>
        ${Object.entries(FIELD_GROUPS).map(([title, fields]) => html`<optgroup label=${title}>${renderOptions(fields)}</optgroup>`)}
      </select>
    </label>
    ${
      !isUnset &&
      html`<${BoardField} key=${name} name=${name} label="Value" value=${text} fallback=${[]} choices=${getBoardChoices(access)[name]}
        onChange=${setText} />`
    }
    <label class="choice">
      <input type="checkbox" checked=${isUnset} onChange=${() => setUnset(!isUnset)} />
      <span>Unset it <small>Each goes back to what the device or the boards file says.</small></span>
    </label>
  <//>`;
}

/** Returns a note if `query` has no `id` or `state`, because the service then changes only the active alerts. */
const getActiveOnlyNote = ({ query }) => (query.id || query.state ? "" : " Only the active ones are changed.");

function AcknowledgeDialog(props) {
  const [note, setNote] = useState("");
  return html`<${BulkChangeDialog} ...${props} method="POST" path="alerts/ack" body=${{ note: note.trim() }} noun="alert" verb="Acknowledge"
    pastTenseVerb="Acknowledged" title="Take these alerts on"
    description="Those that are already acknowledged are left as they are, and not counted.${getActiveOnlyNote(props.selection)}">
    <${NoteField} value=${note} onChange=${setNote} />
  <//>`;
}

function ShelveDialog(props) {
  const [note, setNote] = useState("");
  const [until, setUntil] = useState("8h");
  return html`<${BulkChangeDialog} ...${props} method="POST" path="alerts/shelve" body=${{ note: note.trim(), until }} noun="alert"
    verb="Shelve"
    pastTenseVerb="Shelved" title="Shelve these alerts"
    description="They send no notifications for that long.${getActiveOnlyNote(props.selection)}">
    <${DurationField} label="How long to shelve" value=${until} onChange=${setUntil} />
    <${NoteField} value=${note} onChange=${setNote} />
  <//>`;
}

export const BulkBoardActions = ({ selection, access }) =>
  html`<${DialogButton} label="Edit boards" dialog=${BoardChangeDialog} disabled=${!selection.query} selection=${selection}
    access=${access} />`;

export const BulkAlertActions = ({ selection }) =>
  html`<${DialogButton} label="Acknowledge" dialog=${AcknowledgeDialog} disabled=${!selection.query} selection=${selection} />
    <${DialogButton} label="Shelve" dialog=${ShelveDialog} disabled=${!selection.query} selection=${selection} />`;
