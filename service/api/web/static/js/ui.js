// The only module that imports the vendored Preact and htm. Values in a template are rendered as text, never as markup.

import { useEffect, useLayoutEffect, useMemo, useRef, useState } from "../vendor/preact/hooks.mjs";
import { h, options, render } from "../vendor/preact/preact.mjs";

export { render, useEffect, useLayoutEffect, useMemo, useRef, useState };

// By default htm caches the nodes of a template's static parts. Preact's references from them would retain whole old
// pages.
export const html = htm.bind(function createElement(...args) {
  this[0] = 3; // htm's documented flag that disables caching
  return h(...args);
});

// Restore the focus after each render. A reordered row is removed from the document and reinserted, which blurs it.
options.debounceRendering = (update) =>
  queueMicrotask(() => {
    const focusedElement = document.activeElement;
    update();
    if (focusedElement?.isConnected && document.activeElement === document.body) focusedElement.focus({ preventScroll: true });
  });

export function useTitle(title) {
  useEffect(() => {
    document.title = `${title} · chargetwin`;
  }, [title]);
}
