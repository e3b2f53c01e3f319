// The layout of one device, rendered from data that is already loaded. The live page and the HTML report both use it.

import {
  AlertBadges,
  AlertTimeRange,
  Card,
  ChargeIndicator,
  DefinitionList,
  Icon,
  PhaseLabel,
  SeverityIcon,
  useCollapsedList,
} from "./components.js";
import { formatChargeRange, formatTimeRemaining } from "./estimates.js";
import { NO_VALUE, formatDuration, formatQuantity, insertNonBreakingSpaces, toEpochSeconds } from "./format.js";
import { CollapsibleCycleTable, Timeline } from "./history.js";
import { CHEMISTRIES, SIGNALS, SUPPLIES, getAlertLabel, getCauseLabel, getFaultLabel, getSignalLabel, getSignalUnit } from "./labels.js";
import { buildAlertLink } from "./router.js";
import { html } from "./ui.js";

const COLLAPSED_BLIND_SPOT_COUNT = 4;

/** A summary of one alert. An alert with an `id` is stored by the service, and links to its own view. */
export const AlertSummary = ({ alert, children }) =>
  html`<article class="finding ${alert.severity} ${alert.state}">
    <${SeverityIcon} severity=${alert.severity} />
    <div>
      <header>
        <h2>${getAlertLabel(alert)}</h2>
        <${AlertBadges} alert=${alert} />
        <${AlertTimeRange} alert=${alert} />
      </header>
      <p>${insertNonBreakingSpaces(alert.message)}</p>
      <p class="muted">${insertNonBreakingSpaces(alert.advice)}</p>
      ${children}
    </div>
    ${alert.id != null && html`<a class="button" href=${buildAlertLink(alert.id)}>Open alert <${Icon} name="right" /></a>`}
  </article>`;

function StatusTiles({ state, now }) {
  const { estimates, readings, learned, board } = state;
  const phaseDurationText =
    state.phase_since && state.ts && `for ${formatDuration(toEpochSeconds(state.ts) - toEpochSeconds(state.phase_since))}`;
  const lacksSetCurrent = state.current == null && !board.r_prog && !board.charge_current;
  const [timeRemaining, chargeRangeText] = [formatTimeRemaining(state, now), formatChargeRange(estimates)];
  const missingHealthText = learned.swaps_cells ? "its cells are swapped" : "not measured yet";
  const chargedText = estimates.charged_mah != null && `${formatQuantity(estimates.charged_mah, "mAh")} delivered this cycle`;
  const tiles = [
    [state.online ? "Phase" : "Last phase", html`<${PhaseLabel} phase=${state.phase} />`, phaseDurationText],
    ["Cell voltage", formatQuantity(readings.v_bat, "V"), `floats at ${formatQuantity(board.float_voltage, "V")}`],
    ["Current", formatQuantity(state.current, "A"), lacksSetCurrent ? "needs the board's r_prog" : chargedText],
    ["Charge", html`<${ChargeIndicator} percent=${estimates.state_of_charge} />`, chargeRangeText && `likely ${chargeRangeText}`],
    [
      "Time left",
      html`${timeRemaining.text} <small>${timeRemaining.suffix}</small>`,
      timeRemaining.range && `likely ${timeRemaining.range}`,
    ],
    [
      "Health",
      formatQuantity(estimates.state_of_health, "%"),
      estimates.state_of_health == null ? missingHealthText : "of its first capacity",
    ],
  ];
  return html`<dl class="vitals card">
    ${tiles.map(([name, value, note]) => html`<div><dt>${name}</dt><dd>${value}</dd><dd class="note">${note}</dd></div>`)}
  </dl>`;
}

function StateDetails({ state: { readings, estimates, learned, board, idle_causes: idleCauses } }) {
  const groups = {
    "Latest readings": Object.keys(SIGNALS).map((name) => [getSignalLabel(name), formatQuantity(readings[name], getSignalUnit(name), 1)]),
    Estimates: [
      ["State of charge", formatQuantity(estimates.state_of_charge, "%")],
      ["Capacity", formatQuantity(estimates.capacity_mah, "mAh")],
      ["Resistance, with leads", formatQuantity(estimates.resistance_ohm, "Ω")],
      ["Load", formatQuantity(estimates.load_ma, "mA", estimates.load_ma < 1 ? 2 : Number(estimates.load_ma < 10))],
      ["Delivered this cycle", formatQuantity(estimates.charged_mah, "mAh")],
      ["Heat in the chip", formatQuantity(estimates.dissipation_w, "W")],
      ["Chip temperature", formatQuantity(estimates.junction_temp_c, "°C")],
      ["Cell temperature", formatQuantity(estimates.cell_temp_c, "°C")],
    ],
    "Learned from the device": [
      ["Supply", SUPPLIES[learned.supply] ?? NO_VALUE],
      ["Chemistry", (!board.chemistry && CHEMISTRIES[learned.chemistry]) || NO_VALUE],
      ["Cells", learned.swaps_cells ? "swapped, as in a dock" : NO_VALUE],
      ["Reports every", formatDuration(learned.report_period)],
      ["Cell voltage reads off by", formatQuantity(learned.v_bat_bias, "V", 1)],
      ["Cell voltage scatters by", formatQuantity(learned.v_bat_noise, "V", 1)],
      ["Its load dips the cell by", formatQuantity(learned.v_bat_dip, "V", 1)],
      ["Its load lifts PROG by", formatQuantity(learned.v_prog_burst, "V", 1)],
      ["PROG at no current", formatQuantity(learned.v_prog_floor, "V", 1)],
      ["PROG at full current", formatQuantity(learned.v_prog_full_scale, "V", 1)],
    ],
  };
  return html`${
    idleCauses.length > 0 &&
    html`<${Card} title="Why it may be idle"><ul class="bullets">${idleCauses.map((cause) => html`<li>${getCauseLabel(cause)}</li>`)}</ul><//>`
  }
    ${Object.entries(groups)
      .filter(([, rows]) => rows.some(([, value]) => value !== NO_VALUE))
      .map(([title, rows]) => html`<${Card} key=${title} title=${title}><${DefinitionList} rows=${rows} /><//>`)}`;
}

function BlindSpots({ blindSpots }) {
  const [visibleItems, expandButton] = useCollapsedList(blindSpots, COLLAPSED_BLIND_SPOT_COUNT);
  return html`<${Card} title="What the twin cannot see">
    <${DefinitionList} rows=${visibleItems.map((blindSpot) => [getFaultLabel(blindSpot.fault), html`<span class="muted">needs ${blindSpot.needs}</span>`])} />
    ${expandButton}
  <//>`;
}

function formatBoardSummary({ board, supply, supply_source: source }) {
  const setCurrentText = board.r_prog ? `${board.r_prog} Ω` : board.charge_current && formatQuantity(board.charge_current, "A");
  const capacity = board.capacity_mah && formatQuantity(board.capacity_mah, "mAh");
  const supplyText = `${SUPPLIES[supply]} supply (${source})`;
  return [board.chip.toUpperCase(), setCurrentText, capacity, CHEMISTRIES[board.chemistry], supplyText].filter(Boolean).join(" · ");
}

/**
 * `status` is rendered beside the name, `findings` below it, and `chart` in the middle. `prompt`, `boardQuestions`,
 * `aside` and the link functions are optional. The time remaining is computed at `now`, in epoch seconds, which
 * defaults to the current time.
 */
export const DeviceLayout = ({
  state,
  status,
  prompt,
  boardQuestions,
  aside,
  findings,
  chart,
  cycles,
  events,
  getTagLink,
  getSiteLink,
  now,
}) =>
  html`<header class="heading">
      <div>
        <h1>${state.board.name || state.id}</h1>
        <p class="byline">
          ${state.board.name && html`<code>${state.id}</code>`}
          <span>${formatBoardSummary(state)}</span>
          ${state.board.site && html`<a class="badge" href=${getSiteLink?.(state.board.site)}>at ${state.board.site}</a>`}
          ${state.board.tags.map((tag) => html`<a class="badge" href=${getTagLink?.(tag)}>${tag}</a>`)}
        </p>
      </div>
      <div class="actions">${status}</div>
    </header>
    ${prompt}
    ${findings}
    ${state.warnings.map((warning) => html`<p class="caution"><${Icon} name="info" /><span>${warning}</span></p>`)}
    <${StatusTiles} state=${state} now=${now} />
    ${boardQuestions}
    <${Card}>${chart}<//>
    <div class="columns">
      <div>
        <${Card} title="Charge cycles"><${CollapsibleCycleTable} cycles=${cycles} /><//>
        <${Card} title="Latest events"><${Timeline} events=${events} showsFaultLabels /><//>
        ${state.blind_spots.length > 0 && html`<${BlindSpots} blindSpots=${state.blind_spots} />`}
      </div>
      <div>${aside}<${StateDetails} state=${state} /></div>
    </div>`;
