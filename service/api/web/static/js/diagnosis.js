// An alert's diagnosis: its evidence, and the candidate causes that fit it.

import { Badge } from "./components.js";
import { formatQuantity } from "./format.js";
import { getAlertLabel, getFaultDescription, getFaultLabel, getSignalLabel } from "./labels.js";
import { html } from "./ui.js";

export const EvidenceList = ({ evidence }) =>
  html`<ul class="evidence">
    ${evidence.map(({ signal, value, unit, relation, limit }) => {
      const extraDecimals = unit === "V" ? 1 : 0;
      return html`<li>
        <span>${getSignalLabel(signal)}</span>
        <b>${formatQuantity(value, unit, extraDecimals)}</b>
        ${limit != null && html`<span>${relation ?? "against"} ${formatQuantity(limit, unit, extraDecimals)}</span>`}
      </li>`;
    })}
  </ul>`;

export function CandidateList({ alert: { candidates, confidence, fault, severity, settled_by: settledBy } }) {
  const confidenceLabel = confidence === "confirmed" ? "Confirmed" : candidates.length > 1 ? "Likeliest" : "Suspected";
  const getSeparator = (index) => index > 0 && (index < settledBy.length - 1 ? ", " : " and ");
  return html`<ol class="candidates">
      ${(candidates.length ? candidates : [fault]).map(
        (candidate) => html`<li key=${candidate}>
          <b>${candidate === fault ? getAlertLabel({ fault, severity }) : getFaultLabel(candidate)}</b>${" "}
          ${candidate === fault && html`<${Badge} variant="accent">${confidenceLabel}<//>`}
          <p>${getFaultDescription(candidate)}</p>
        </li>`,
      )}
    </ol>
    ${
      settledBy.length > 0 &&
      html`<p class="settle">
      To settle it, measure or report ${settledBy.map((signal, index) => html`${getSeparator(index)}<code title=${getSignalLabel(signal)}>${signal}</code>`)}.
    </p>`
    }`;
}
