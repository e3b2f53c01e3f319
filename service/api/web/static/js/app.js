// The page's entry point: authentication, the navigation bar and the view for the current route.

import { getJson, sendJson, sessionEvents } from "./api.js";
import { Badge, Brand, ErrorMessage, IconButton } from "./components.js";
import { useSenderCounts } from "./discovery.js";
import { formatCount } from "./format.js";
import { useAction, useEventStream, useLiveData } from "./live.js";
import { SignInView } from "./onboarding.js";
import { useRoute } from "./router.js";
import { SECTIONS, getSection, getView } from "./sections.js";
import { ServiceHealthBanner } from "./service-health.js";
import { ThemeButton } from "./theme.js";
import { html, render, useEffect, useLayoutEffect, useRef, useState } from "./ui.js";

const RETRY_DELAY_MS = 3000; // while the service is starting or restarting

function focusSearch(event) {
  const searchInput = document.querySelector("input[type=search]");
  if (event.key !== "/" || event.ctrlKey || event.metaKey || !searchInput || event.target.matches("input, textarea, select")) return;
  event.preventDefault();
  searchInput.focus();
}

function Shell({ access, onSignedOut }) {
  const route = useRoute();
  const mainRef = useRef();
  const routeKey = `${route.section}/${route.id}`;
  const { data: fleet, error } = useLiveData(() => getJson("fleet"), []);
  const badgeCounts = { heard: useSenderCounts().notableCount, rejected: fleet?.rejected };
  const signOutAction = useAction();
  useEventStream(route.section === "devices" ? route.id : null);
  const initialRouteKey = useRef(routeKey);
  useLayoutEffect(() => {
    if (routeKey === initialRouteKey.current) return;
    initialRouteKey.current = null;
    scrollTo(0, 0);
    mainRef.current.focus({ preventScroll: true });
  }, [routeKey]);

  const currentSection = getSection(route);
  const signOut = () => signOutAction.runAction(() => sendJson("DELETE", "session").then(onSignedOut));
  return html`<button type="button" class="skip" onClick=${() => mainRef.current.focus()}>Skip to the content</button>
    <header class="top">
      <div>
        <a class="brand" href="#/" aria-label="chargetwin"><${Brand} /></a>
        <nav class="grow" aria-label="Sections">
          ${Object.entries(SECTIONS).map(
            ([section, name]) => html`<a href="#/${section}" aria-current=${section === currentSection ? "page" : null}>
              ${name}${badgeCounts[section] > 0 && html`<${Badge}>${formatCount(badgeCounts[section])}<//>`}
            </a>`,
          )}
        </nav>
        ${access.role === "reader" && html`<span class="badge role">Read only</span>`}
        <span class="presence ${error ? "critical" : "ok"}"><span>${error ? "Not live" : "Live"}</span></span>
        <${ThemeButton} />
        ${access.token_required && html`<${IconButton} icon="leave" label="Sign out" onClick=${signOut} />`}
      </div>
    </header>
    <main ref=${mainRef} tabindex="-1">
      <${ErrorMessage} error=${error ? { message: `${error.message} What you see may be out of date; trying again.` } : signOutAction.error} />
      <${ServiceHealthBanner} />
      <${getView(route)} key=${routeKey} route=${route} access=${access} fleet=${fleet} />
    </main>`;
}

function App() {
  const [{ access, error }, setAccessResult] = useState({});
  const loadAccess = () =>
    getJson("access").then(
      (grantedAccess) => setAccessResult({ access: grantedAccess }),
      (caughtError) => setAccessResult({ error: caughtError }),
    );
  const handleSignedOut = () => setAccessResult({ error: { status: 401 } });
  useEffect(() => {
    sessionEvents.addEventListener("signed-out", handleSignedOut);
    loadAccess();
  }, []);
  useEffect(() => {
    if (error && error.status !== 401) setTimeout(loadAccess, RETRY_DELAY_MS);
  }, [error]);
  if (access) return html`<${Shell} access=${access} onSignedOut=${handleSignedOut} />`;
  if (error?.status === 401) return html`<${SignInView} onSignedIn=${loadAccess} />`;
  return html`<main><${ErrorMessage} error=${error} /></main>`;
}

addEventListener("keydown", focusSearch);
render(html`<${App} />`, document.getElementById("app"));
