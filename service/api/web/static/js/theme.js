// The light and dark themes. The page follows the system setting until the user overrides it.

import { IconButton } from "./components.js";
import { html } from "./ui.js";

const STORAGE_KEY = "chargetwin.theme";
const rootElement = document.documentElement;
const darkSchemeQuery = matchMedia("(prefers-color-scheme: dark)");
const themeEvents = new EventTarget();

export function accessLocalStorage(callback) {
  try {
    return callback(localStorage);
  } catch {
    return null; // storage is disabled, so a setting lasts only until the page is closed
  }
}

function applyTheme(theme) {
  rootElement.dataset.theme = theme ?? "";
  themeEvents.dispatchEvent(new Event("change"));
}

function toggleTheme() {
  const systemTheme = darkSchemeQuery.matches ? "dark" : "light";
  const nextTheme = (rootElement.dataset.theme || systemTheme) === "dark" ? "light" : "dark";
  const override = nextTheme === systemTheme ? "" : nextTheme;
  accessLocalStorage((storage) => storage.setItem(STORAGE_KEY, override));
  applyTheme(override);
}

applyTheme(accessLocalStorage((storage) => storage.getItem(STORAGE_KEY)));
darkSchemeQuery.addEventListener("change", () => applyTheme(rootElement.dataset.theme));

/** Calls `listener` whenever the theme changes. Returns a function that removes the listener. */
export function addThemeListener(listener) {
  themeEvents.addEventListener("change", listener);
  return () => themeEvents.removeEventListener("change", listener);
}

/** Returns the computed value of the CSS colour variable `--name`, in a format that a canvas accepts. */
export function resolveThemeColour(name) {
  const probeElement = document.body.appendChild(document.createElement("span"));
  probeElement.style.color = `var(--${name})`;
  const value = getComputedStyle(probeElement).color;
  probeElement.remove();
  return value;
}

export const ThemeButton = () => html`<${IconButton} icon="theme" label="Switch between light and dark" onClick=${toggleTheme} />`;
