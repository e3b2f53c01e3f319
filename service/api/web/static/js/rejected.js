// The messages that the service rejected, with the reasons. It helps to find out why a charger does not appear.

import { Badge, EmptyState, RelativeTime } from "./components.js";
import { formatCount } from "./format.js";
import { PagedTable, usePage } from "./lists.js";
import { html, useTitle } from "./ui.js";

const COLUMNS = [
  ["Topic", "who"],
  ["Why, and the start of the payload", "why"],
  ["Arrived", "number heard"],
];

const renderRow = (message) =>
  html`<tr key=${message.id}>
    <td class="who"><code>${message.topic}</code></td>
    <td class="why">
      <div class="title">${message.reason} ${message.count > 1 && html`<${Badge}>${formatCount(message.count)} times<//>`}</div>
      ${message.payload && html`<pre>${message.payload}</pre>`}
    </td>
    <td class="number heard"><${RelativeTime} time=${message.ts} /></td>
  </tr>`;

export function RejectedMessagesView({ access }) {
  const page = usePage("rejected", {});
  useTitle("Rejected messages");
  return html`<header class="heading">
      <div>
        <h1>Rejected messages</h1>
        <p class="byline">What the service could not use, newest first.${access.role === "reader" && " Only operators see the payloads."}</p>
      </div>
    </header>
    <${PagedTable} page=${page} className="rejected" columns=${COLUMNS}
      renderRow=${renderRow}><${EmptyState}>No message has been refused.<//><//>`;
}
