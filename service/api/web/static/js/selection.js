// Row selection in a list: by checkbox, or all rows that match the filters. Checkboxes appear only in selection mode.

import { formatCount } from "./format.js";
import { html, useEffect, useRef, useState } from "./ui.js";

const EMPTY_SELECTION = { ids: [], isAllSelected: false };

/**
 * `idFilterName` is the API's filter for row ids, and `query` in the result holds the API filters for the selection. A
 * change of `filters` clears the selection, so that hidden rows are not modified.
 */
export function useSelection(idFilterName, filters) {
  const key = JSON.stringify(filters);
  const [isSelecting, setSelecting] = useState(false);
  const [selected, setSelected] = useState({ ...EMPTY_SELECTION, key });
  const [resultMessage, setResultMessage] = useState("");
  const selectRows = (changes) => setSelected({ ...EMPTY_SELECTION, ...changes, key });
  if (selected.key !== key) selectRows(EMPTY_SELECTION);
  const { ids, isAllSelected } = selected.key === key ? selected : EMPTY_SELECTION;
  const setSelectionMode = (isEnabled, message = "") => {
    setSelecting(isEnabled);
    setResultMessage(message);
    selectRows(EMPTY_SELECTION);
  };
  return {
    isSelecting,
    ids,
    isAllSelected,
    resultMessage,
    selectRows,
    setSelectionMode,
    canSelectAll: key !== "{}",
    query: isAllSelected ? filters : ids.length > 0 && { [idFilterName]: ids },
  };
}

export const SelectButton = ({ selection: { isSelecting, setSelectionMode } }) =>
  html`<button type="button" onClick=${() => setSelectionMode(!isSelecting)}>${isSelecting ? "Done" : "Select"}</button>`;

export function RowCheckbox({ selection: { isSelecting, ids, isAllSelected, selectRows }, id, label }) {
  const toggleRow = () => selectRows({ ids: ids.includes(id) ? ids.filter((otherId) => otherId !== id) : [...ids, id] });
  return (
    isSelecting &&
    html`<label class="tick">
      <input type="checkbox" aria-label="Select ${label}" checked=${isAllSelected || ids.includes(id)} disabled=${isAllSelected}
        onChange=${toggleRow} />
    </label>`
  );
}

/** `items` are the visible rows, and `total` is the number of matching rows. Children are the bulk actions. */
export function SelectionBar({
  selection: { isSelecting, ids, isAllSelected, canSelectAll, resultMessage, selectRows },
  items = [],
  total,
  children,
}) {
  const selectPage = () => selectRows({ ids: [...new Set([...ids, ...items.map((item) => item.id)])] });
  const messageRef = useRef();
  useEffect(() => {
    if (resultMessage) messageRef.current.focus(); // the previously focused button has been removed
  }, [resultMessage]);
  return html`<p ref=${messageRef} class="caution outcome-of-many" role="status" tabindex="-1">${resultMessage}</p>
    ${
      isSelecting &&
      html`<div class="card selection" role="group" aria-label="Selection">
      <div class="actions">
        <b aria-live="polite">${isAllSelected ? "All that match" : `${formatCount(ids.length)} selected`}</b>
        ${!isAllSelected && html`<button type="button" class="link" onClick=${selectPage}>This page</button>`}
        ${
          !isAllSelected &&
          canSelectAll &&
          total > 0 &&
          html`<button type="button" class="link" onClick=${() => selectRows({ isAllSelected: true })}>All ${formatCount(total)} that match</button>`
        }
        ${(isAllSelected || ids.length > 0) && html`<button type="button" class="link"
          onClick=${() => selectRows(EMPTY_SELECTION)}>None</button>`}
      </div>
      <div class="actions">${children}</div>
    </div>`
    }`;
}
