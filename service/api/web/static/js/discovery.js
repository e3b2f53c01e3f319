// The discovery view: senders whose messages are not used, with the reasons, and senders that have been adopted.

import { AdoptDialog, formatSenderValue } from "./adopt.js";
import { getJson } from "./api.js";
import { Badge, EmptyState, Icon, RelativeTime } from "./components.js";
import { formatCount } from "./format.js";
import { PagedTable, TextFilter, usePage } from "./lists.js";
import { useLiveData } from "./live.js";
import { buildDeviceLink, setFilters } from "./router.js";
import { html, useState, useTitle } from "./ui.js";

const NOTABLE_KIND_LABELS = {
  near_miss: "Near miss",
  board_key: "Board key",
  no_known_field: "No known field",
  possible_cell: "Perhaps a cell",
  not_reported: "Not reported",
};
const UNUSED_KINDS = [...Object.keys(NOTABLE_KIND_LABELS), "other"];
const MAX_VISIBLE_VALUES = 6;

export function useSenderCounts() {
  const { data } = useLiveData(() => getJson("heard", { limit: 0 }), []);
  const sumCounts = (kinds) => kinds.reduce((total, kind) => total + (data?.counts[kind] ?? 0), 0);
  return {
    ...data,
    notableCount: sumCounts(Object.keys(NOTABLE_KIND_LABELS)),
    unusedCount: sumCounts(UNUSED_KINDS),
    adoptedCount: sumCounts(["adopted"]),
  };
}

function SenderValues({ sender: { values, picks: mappings, payload, kind } }) {
  if (values.length === 0) return payload && html`<pre>${payload}</pre>`;
  const findSignal = (value) => mappings.find((mapping) => mapping.key === value.key)?.signal;
  const visibleValues = [...values.filter(findSignal), ...values.filter((value) => !findSignal(value))].slice(0, MAX_VISIBLE_VALUES);
  return html`<ul class="values">
    ${visibleValues.map(
      (value) => html`<li key=${value.key}>
        ${value.name} <b>${formatSenderValue(value)}</b>${kind === "adopted" && findSignal(value) && ` as ${findSignal(value)}`}
      </li>`,
    )}
    ${values.length > visibleValues.length && html`<li class="rest">and ${values.length - visibleValues.length} more</li>`}
  </ul>`;
}

function SenderName({ sender: { kind, device, topic } }) {
  if (kind !== "adopted") return html`<code>${topic ?? device}</code>`;
  return html`<a href=${buildDeviceLink(device)}><b>${device}</b></a><small title=${topic}>${topic}</small>`;
}

function EmptySenderList({ filters, isAdopted, discovering }) {
  if (filters.q) return html`<${EmptyState}>No topic has that in it.<//>`;
  if (isAdopted) return html`<${EmptyState}>Nothing has been adopted.<//>`;
  return html`<${EmptyState}>
    Nothing has gone unused.${discovering === false && html` To hear the whole broker, start with <code>--discover</code>.`}
  <//>`;
}

export function DiscoveryView({ route: { filters }, access }) {
  const isAdopted = filters.show === "adopted";
  const page = usePage("heard", { kind: isAdopted ? "adopted" : UNUSED_KINDS, q: filters.q });
  const { unusedCount, adoptedCount, discovering, notes = [] } = useSenderCounts();
  const [selectedSender, setSelectedSender] = useState(null);
  useTitle("Heard");

  const renderRow = (sender) =>
    html`<tr key=${sender.id}>
      <td class="who"><${SenderName} sender=${sender} /></td>
      <td class="why">
        <div class="title">
          ${sender.kind in NOTABLE_KIND_LABELS && html`<${Badge} variant="accent">${NOTABLE_KIND_LABELS[sender.kind]}<//>`}
          <span class=${sender.kind in NOTABLE_KIND_LABELS ? "" : "muted"}>${sender.reason}</span>
        </div>
        <${SenderValues} sender=${sender} />
      </td>
      <td class="number heard"><${RelativeTime} time=${sender.ts} /></td>
      <td class="act">
        ${
          sender.values.length > 0 &&
          html`<button type="button" class="link" onClick=${() => setSelectedSender(sender)}>${sender.kind === "adopted" ? "Change" : "Adopt"}…</button>`
        }
      </td>
    </tr>`;
  const renderTab = (tabKey, name, senderCount) =>
    html`<button type="button" class="pill" aria-pressed=${isAdopted === Boolean(tabKey)} onClick=${() => setFilters({ show: tabKey })}>
      ${name} <b>${formatCount(senderCount)}</b>
    </button>`;
  const columns = [
    [isAdopted ? "Device" : "Topic", "who"],
    [isAdopted ? "Latest values" : "Why, and the latest values", "why"],
    ["Heard", "number heard"],
    ["", "act"],
  ];

  return html`<header class="heading">
      <div>
        <h1>Heard on the broker</h1>
        <p class="byline">
          ${discovering ? "Plain lithium cells are adopted by themselves. The rest is for you to judge." : "What came close to being read, and was not."}
          ${access.role === "reader" && " Only operators see the values."}
        </p>
      </div>
    </header>
    ${notes.map((note) => html`<p class="caution" key=${note}><${Icon} name="info" />${note}</p>`)}
    <div class="filters senders-filters">
      <div role="group" aria-label="Show">${renderTab("", "Not used", unusedCount)}${renderTab("adopted", "Adopted", adoptedCount)}</div>
      <${TextFilter} name="q" label="Search topics" icon="search" filters=${filters} />
    </div>
    <${PagedTable} page=${page} className="rejected senders" columns=${columns} renderRow=${renderRow}>
      <${EmptySenderList} filters=${filters} isAdopted=${isAdopted} discovering=${discovering} />
    <//>
    ${
      selectedSender &&
      html`<${AdoptDialog} key=${selectedSender.id} sender=${page.items?.find(({ id }) => id === selectedSender.id) ?? selectedSender}
        onClose=${() => setSelectedSender(null)} />`
    }`;
}
