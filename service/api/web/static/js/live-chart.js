// A chart that requests only the visible range, so that zooming in loads the detail that downsampling removed.

import { getDevicePath, getJson } from "./api.js";
import { Chart } from "./chart.js";
import { ErrorMessage } from "./components.js";
import { useLiveData } from "./live.js";
import { buildAlertLink } from "./router.js";
import { html } from "./ui.js";

const MAX_POINTS = 1500; // downsampling returns between half and all of this, about one point per pixel
const ZOOM_MARGIN_RATIO = 0.05; // loaded on each side of a zoomed range, so that the lines reach its edges

const getMarkLink = (mark) => buildAlertLink(mark.alert_id);

/**
 * Shows `zoom` if it is set, and otherwise the samples in `range`. Both are [since, until].
 *
 * A change of `range` takes effect at the next refresh, and a change of `reloadKey` reloads immediately. A zoom into
 * the forecast still requests the sample at `latestTs`, because the service returns the forecast only with that sample.
 */
export function LiveChart({ device, range, latestTs = Infinity, hasForecast = true, reloadKey, ...rest }) {
  const margin = rest.zoom ? ZOOM_MARGIN_RATIO * (rest.zoom[1] - rest.zoom[0]) : 0;
  const [since, until] = rest.zoom ?? range;
  // Round outwards to whole seconds. ISO times have microsecond precision, which could otherwise exclude a boundary
  // sample.
  const query = {
    since: Math.max(0, Math.floor(Math.min(since - margin, latestTs))),
    until: Math.floor(until + margin) + 1,
    points: MAX_POINTS,
  };
  const loadChart = () =>
    getJson(`${getDevicePath(device)}/chart`, query).then((chart) => (hasForecast ? chart : { ...chart, forecast: null }));
  const { data, error } = useLiveData(loadChart, [device, reloadKey, rest.zoom]);
  return html`${error?.status !== 0 && html`<${ErrorMessage} error=${error} />`}
    ${data ? html`<${Chart} chart=${data} getMarkLink=${getMarkLink} ...${rest} />` : !error && html`<div class="chart loading" />`}`;
}
