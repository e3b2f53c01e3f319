// The HTTP API client. URLs are relative, so the page also works under a path prefix behind a proxy.

export const MAX_PAGE_SIZE = 1000;
const REQUEST_TIMEOUT_MS = 30_000; // without a timeout, a hung request would block a view's refreshes permanently

/** Dispatches "signed-out" when the service responds with status 401. */
export const sessionEvents = new EventTarget();

class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Returns `?a=1&b=2` for the `parameters` that are not null or empty. An array repeats its parameter name. */
export function buildQueryString(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  const query = String(new URLSearchParams(pairs.filter(([, value]) => value != null && value !== "")));
  return query && `?${query}`;
}

export const buildApiUrl = (path, parameters = {}) => `api/v1/${path}${buildQueryString(parameters)}`;
export const getDevicePath = (id) => `devices/${encodeURIComponent(id)}`;

/** Returns the response's parsed JSON, or its raw text if `asText` is true. Throws ApiError unless `isSuccess`. */
async function sendRequest(url, options = {}, { isSuccess = (response) => response.ok, asText = false } = {}) {
  let response, text;
  try {
    response = await fetch(url, { ...options, cache: "no-store", signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
    text = await response.text();
  } catch {
    throw new ApiError(0, "The service cannot be reached.");
  }
  const body = text && response.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : null;
  if (isSuccess(response)) return asText ? text : body;
  if (response.status === 401) sessionEvents.dispatchEvent(new Event("signed-out"));
  throw new ApiError(response.status, body?.detail ?? `The service answered with status ${response.status}.`);
}

export const getJson = (path, parameters) => sendRequest(buildApiUrl(path, parameters));

/** Returns the items of every page of the list at `path`. */
export async function getAllPages(path, parameters) {
  const { items, next: nextCursor } = await getJson(path, { ...parameters, limit: MAX_PAGE_SIZE });
  return nextCursor ? [...items, ...(await getAllPages(path, { ...parameters, cursor: nextCursor }))] : items;
}

/** Saves the response from `path` as `fileName`. Unlike a download link, it throws the service's error on failure. */
export async function downloadFile(path, fileName) {
  const href = URL.createObjectURL(new Blob([await sendRequest(buildApiUrl(path), {}, { asText: true })]));
  Object.assign(document.createElement("a"), { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), REQUEST_TIMEOUT_MS);
}

/** Returns `{ ready, problems, warnings }`. A service that is not ready sends the same body with status 503. */
export const getReadiness = () => sendRequest("readyz", {}, { isSuccess: ({ ok, status }) => ok || status === 503 });

export const sendJson = (method, path, body, parameters) =>
  sendRequest(buildApiUrl(path, parameters), { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
