// Keeps views up to date. A stream event only triggers a refresh; each view then requests the data that it shows.

import { buildApiUrl } from "./api.js";
import { useEffect, useRef, useState } from "./ui.js";

const POLL_INTERVAL_MS = 5000; // readings change without an event
const MIN_RELOAD_DELAY_MS = 1000; // between two loads of one view, regardless of the event rate
const RELOAD_DELAY_FACTOR = 5; // the delay is at least this multiple of the last load's duration, to spare a slow service
const MAX_EVENTS_PER_INTERVAL = 200; // above this rate, the stream gives no more information than polling
const STREAM_PAUSE_MS = 60_000;

const refreshEvents = new EventTarget();

/** Makes every view reload. With `isImmediate`, which follows a user's change, views skip their reload delay. */
export const refreshViews = (isImmediate = false) => refreshEvents.dispatchEvent(new CustomEvent("refresh", { detail: isImmediate }));

/**
 * Subscribes to the event stream, filtered by `device` if given. A hidden tab closes the stream, because browsers allow
 * only six connections per host.
 */
export function useEventStream(device) {
  useEffect(() => {
    let eventSource = null;
    let eventCount = 0;
    let pausedUntil = 0;
    const closeStream = () => {
      eventSource?.close();
      eventSource = null;
    };
    const handleMessage = () => {
      refreshViews();
      if (++eventCount < MAX_EVENTS_PER_INTERVAL) return;
      pausedUntil = Date.now() + STREAM_PAUSE_MS;
      closeStream();
    };
    const openStream = () => {
      if (document.hidden || Date.now() < pausedUntil || (eventSource && eventSource.readyState !== EventSource.CLOSED)) return;
      eventSource = new EventSource(buildApiUrl("stream", { device }));
      eventSource.addEventListener("message", handleMessage);
    };
    const handleTick = () => {
      eventCount = 0;
      if (document.hidden) return closeStream();
      openStream();
      refreshViews();
    };
    openStream();
    const timer = setInterval(handleTick, POLL_INTERVAL_MS);
    document.addEventListener("visibilitychange", handleTick);
    return () => {
      document.removeEventListener("visibilitychange", handleTick);
      clearInterval(timer);
      closeStream();
    };
  }, [device]);
}

/**
 * Returns `{ data, error, isStale }` for `loadData`, which runs when `dependencies` change and after each refresh,
 * never concurrently.
 *
 * The last loaded `data` is kept after a failure, and after a change of `dependencies`, when `isStale` is true.
 * `minDelayMs` is the minimum delay between loads.
 */
export function useLiveData(loadData, dependencies, minDelayMs = MIN_RELOAD_DELAY_MS) {
  const key = JSON.stringify(dependencies);
  const [result, setResult] = useState({});
  const loadRef = useRef();
  loadRef.current = loadData;
  useEffect(() => {
    let isCurrent = true;
    let isBusy = false;
    let pendingReload = null; // null, "soon" or "now"
    let delayTimer = null;
    const reloadData = async () => {
      clearTimeout(delayTimer);
      [isBusy, pendingReload, delayTimer] = [true, null, null];
      const startTime = performance.now();
      const loadResult = await loadRef.current().then(
        (data) => ({ data, error: null, key }),
        (error) => ({ error }),
      );
      if (!isCurrent) return;
      setResult((previousResult) => ({ ...previousResult, ...loadResult }));
      isBusy = false;
      if (pendingReload === "now") return reloadData();
      delayTimer = setTimeout(
        handleDelayEnd,
        Math.max(loadResult.error ? MIN_RELOAD_DELAY_MS : minDelayMs, RELOAD_DELAY_FACTOR * (performance.now() - startTime)),
      );
    };
    const handleDelayEnd = () => {
      delayTimer = null;
      if (pendingReload) reloadData();
    };
    const handleRefresh = ({ detail: isImmediate }) => {
      pendingReload = isImmediate ? "now" : (pendingReload ?? "soon");
      if (!isBusy && (isImmediate || delayTimer === null)) reloadData();
    };
    refreshEvents.addEventListener("refresh", handleRefresh);
    reloadData();
    return () => {
      isCurrent = false;
      clearTimeout(delayTimer);
      refreshEvents.removeEventListener("refresh", handleRefresh);
    };
  }, [key]);
  return { ...result, isStale: result.key !== key };
}

/**
 * Returns `{ runAction, error }`. `runAction(action)` ignores calls while an action is running, stores the action's
 * error, and refreshes the views on success.
 */
export function useAction() {
  const [error, setError] = useState(null);
  const isBusyRef = useRef(false);
  const runAction = async (action) => {
    if (isBusyRef.current) return;
    isBusyRef.current = true;
    setError(null);
    try {
      await action();
      refreshViews(true);
    } catch (caughtError) {
      setError(caughtError);
    } finally {
      isBusyRef.current = false;
    }
  };
  return { runAction, error };
}
