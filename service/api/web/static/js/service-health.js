// Shows the service's own problems and warnings from /readyz. They are not charger alerts, so the banner is
// unobtrusive.

import { getReadiness } from "./api.js";
import { SeverityIcon, useCollapsedList } from "./components.js";
import { useLiveData } from "./live.js";
import { html } from "./ui.js";

const COLLAPSED_LINE_COUNT = 3;

const buildLines = (messages, severity, label) =>
  Object.entries(messages ?? {}).map(([component, message]) => ({ key: `${label}/${component}`, message, severity, label }));

export function ServiceHealthBanner() {
  const { data, error } = useLiveData(getReadiness, []);
  const problems = buildLines(data?.problems, "critical", "Problem");
  const [lines, expandButton] = useCollapsedList([...problems, ...buildLines(data?.warnings, "warning", "Warning")], COLLAPSED_LINE_COUNT);
  if (error || !lines.length) return null; // the shell already reports an unreachable service
  return html`<section class="trouble" role="status" aria-labelledby="trouble">
    <h2 id="trouble">${problems.length ? "The service is not ready" : "The service needs a look"}</h2>
    <div class="grow">
      <ul>
        ${lines.map(
          ({ key, message, severity, label }) =>
            html`<li key=${key}><${SeverityIcon} severity=${severity} label=${label} /><span>${message}</span></li>`,
        )}
      </ul>
      ${expandButton}
    </div>
  </section>`;
}
