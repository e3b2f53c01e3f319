// Routing. The view and its filters are stored in the URL fragment, so every view can be bookmarked and shared.

import { buildQueryString } from "./api.js";
import { useLayoutEffect, useState } from "./ui.js";

export const buildLink = (path, filters = {}) => `#/${path}${buildQueryString(filters)}`;
export const buildDeviceLink = (id) => buildLink(`devices/${encodeURIComponent(id)}`);
export const buildSiteLink = (site) => buildLink(`sites/${encodeURIComponent(site)}`);
export const buildCellHistoryLink = (ids) => buildLink("life", { devices: ids.join(",") });
export const buildAlertLink = (id) => (id == null ? undefined : buildLink(`alerts/${id}`));

function decodePathSegment(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment; // a truncated escape sequence; the service will report the id as unknown
  }
}

function getCurrentRoute() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/);
  const [section, id] = path.split("/").map((segment) => decodePathSegment(segment).trim());
  const filters = [...new URLSearchParams(query)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value);
  return { section, id, filters: Object.fromEntries(filters) };
}

export function useRoute() {
  const [route, setRoute] = useState(getCurrentRoute);
  useLayoutEffect(() => {
    const handleHashChange = () => setRoute(getCurrentRoute());
    addEventListener("hashchange", handleHashChange);
    return () => removeEventListener("hashchange", handleHashChange);
  }, []);
  return route;
}

/** Merges `changes` into the current view's filters, without adding an entry to the browser's history. */
export function setFilters(changes) {
  const { section, filters } = getCurrentRoute();
  location.replace(buildLink(section, { ...filters, ...changes }));
}
