// Asks questions about a device's board. An answer applies to the past too, so the stored samples are rediagnosed.

import { getDevicePath, getJson, sendJson } from "./api.js";
import { CalibrationDialog, FORCE_REQUIRED_STATUS } from "./cell-actions.js";
import { ErrorMessage, Icon } from "./components.js";
import { formatCountWithNoun } from "./format.js";
import { refreshViews, useLiveData } from "./live.js";
import { selectQuestions } from "./question-rules.js";
import { accessLocalStorage } from "./theme.js";
import { html, useRef, useState } from "./ui.js";

const getDismissalKey = (id) => `chargetwin.no-questions.${id}`;

/** Parses `text` as a number from `min` to `max`, accepting a decimal comma. "2,600" and "2.600" mAh both mean 2600. */
function parseNumber(text, { min, max, unit }) {
  const digits = text.replace(new RegExp(`${unit}\\s*$`, "i"), "").replace(/\s/g, "");
  const hasThousandsSeparator = max >= 1000 && /^[1-9]\d{0,2}[.,]\d{3}$/.test(digits);
  const number = Number(digits.replace(/[.,]/, hasThousandsSeparator ? "" : "."));
  if (number >= min && number <= max) return number;
  throw new Error(`Give a number from ${min} to ${max.toLocaleString()} ${unit}, not “${text}”.`);
}

async function saveAnswer(id, question, text) {
  const path = getDevicePath(id);
  const answer = question.numberRange ? parseNumber(text, question.numberRange) : text;
  if (question.isCalibration) await sendJson("POST", `${path}/calibration`, { v_bat: answer });
  else await sendJson("PATCH", "boards", question.toBoardFields(answer), { device: id });
  await rediagnose(id);
}

async function rediagnose(id) {
  await sendJson("POST", `${getDevicePath(id)}/rediagnose`, {}).catch(({ message }) => {
    throw new Error(`The answer is saved, but holds only from now on until you run chargetwin rediagnose. ${message}`);
  });
}

function QuestionForm({ question: { label, getExplanation, getChoices, numberRange, boardFields }, state, access, onAnswer }) {
  const [text, setText] = useState("");
  const id = `ask-${boardFields[0]}`;
  const controlProps = { id, value: text, "aria-describedby": `${id}-why`, onInput: (event) => setText(event.target.value) };
  const handleSubmit = (event) => {
    event.preventDefault();
    onAnswer(text);
  };
  return html`<form onSubmit=${handleSubmit}>
    <label for=${id}>${label}</label>
    <p id="${id}-why" class="muted">${getExplanation(state)}</p>
    <div>
      ${
        getChoices
          ? html`<select class=${text ? "" : "unset"} ...${controlProps}>
            <option value="">Choose</option>
            ${Object.entries(getChoices(access)).map(([choice, name]) => html`<option value=${choice}>${name}</option>`)}
          </select>`
          : html`<input inputmode="decimal" autocomplete="off" placeholder=${numberRange.unit} ...${controlProps} />`
      }
      <button disabled=${!text.trim()}>Answer</button>
    </div>
  </form>`;
}

function QuestionList({ state, access, isNew, onDismiss }) {
  const { data: layers, error: loadError } = useLiveData(() => getJson(`${getDevicePath(state.id)}/board`), [state.id]);
  const [{ isSaved, error = loadError }, setSaveResult] = useState({});
  const [rejection, setRejection] = useState(null); // set when a meter value requires `force`
  const [isInitiallyOpen] = useState(isNew);
  const saveQueueRef = useRef(Promise.resolve()); // saves run in sequence, so the result shown is that of the last
  const enqueueSave = (action, text) => {
    const showError = (caughtError) =>
      caughtError.status === FORCE_REQUIRED_STATUS
        ? setRejection({ text, message: caughtError.message })
        : setSaveResult({ error: caughtError });
    saveQueueRef.current = saveQueueRef.current
      .then(action)
      .then(() => setSaveResult({ isSaved: true }), showError)
      .then(() => refreshViews(true));
  };
  const createAnswerHandler = (question) => (text) => enqueueSave(() => saveAnswer(state.id, question, text), text);
  const questions = layers ? selectQuestions(state, layers) : [];
  const savedMessage =
    isSaved && html`<p class="saved muted" role="status"><${Icon} name="ok" />Saved. The stored samples are diagnosed again with it.</p>`;
  if (questions.length === 0) return html`${savedMessage}<${ErrorMessage} error=${error} />`;
  return html`<details class="card gaps" open=${isInitiallyOpen}>
    <summary>${formatCountWithNoun(questions.length, "answer")} would improve this diagnosis</summary>
    <div class="asked">
      ${questions.map((question) => html`<${QuestionForm} key=${question.label} question=${question} state=${state} access=${access}
        onAnswer=${createAnswerHandler(question)} />`)}
    </div>
    <${ErrorMessage} error=${error} />
    <footer>${savedMessage}<button type="button" class="link" onClick=${onDismiss}>Dismiss</button></footer>
  </details>
  ${
    rejection &&
    html`<${CalibrationDialog} state=${state} rejection=${rejection} onMeasured=${() => enqueueSave(() => rediagnose(state.id))}
      onClose=${() => setRejection(null)} />`
  }`;
}

/** The questions are collapsed unless `isNew`. A dismissal is stored in this browser only. */
export function BoardQuestions(props) {
  const key = getDismissalKey(props.state.id);
  const [isDismissed, setDismissed] = useState(() => accessLocalStorage((storage) => storage.getItem(key)));
  const handleDismiss = () => {
    accessLocalStorage((storage) => storage.setItem(key, "yes"));
    setDismissed(true);
  };
  return !isDismissed && html`<${QuestionList} ...${props} onDismiss=${handleDismiss} />`;
}
