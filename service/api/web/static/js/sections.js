// Maps each route to its view and to its section in the navigation bar.

import { AlertView } from "./alert.js";
import { AlertListView } from "./alerts.js";
import { ErrorView } from "./components.js";
import { DeviceView } from "./device.js";
import { DiscoveryView } from "./discovery.js";
import { FleetView } from "./fleet.js";
import { CellHistoryView } from "./life.js";
import { PatternsView } from "./patterns.js";
import { RejectedMessagesView } from "./rejected.js";
import { SiteListView, SiteView } from "./sites.js";
import { html } from "./ui.js";
import { VisitListView } from "./visits.js";

export const SECTIONS = { "": "Fleet", visits: "Visits", alerts: "Alerts", heard: "Heard", rejected: "Rejected" };

// By first path segment: [section, list view, detail view used when an id follows].
const VIEWS = new Map([
  ["", ["", FleetView, DeviceView]],
  ["devices", ["", FleetView, DeviceView]],
  ["life", ["", CellHistoryView]],
  ["sites", ["", SiteListView, SiteView]],
  ["visits", ["visits", VisitListView]],
  ["alerts", ["alerts", AlertListView, AlertView]],
  ["patterns", ["alerts", PatternsView]],
  ["heard", ["heard", DiscoveryView]],
  ["rejected", ["rejected", RejectedMessagesView]],
]);

const NotFoundView = () => html`<${ErrorView} error=${{ status: 404, message: "There is no page at this address." }} />`;

export const getSection = ({ section }) => VIEWS.get(section)?.[0];

export function getView({ section, id }) {
  const [, listView = NotFoundView, detailView = listView] = VIEWS.get(section) ?? [];
  return id ? detailView : listView;
}
