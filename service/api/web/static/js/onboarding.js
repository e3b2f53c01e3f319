// The first views that a new user sees: the sign-in form, and the instructions for an empty fleet.

import { sendJson } from "./api.js";
import { Brand, ErrorMessage } from "./components.js";
import { useSenderCounts } from "./discovery.js";
import { formatCountWithNoun } from "./format.js";
import { useAction } from "./live.js";
import { html, useEffect, useRef, useState, useTitle } from "./ui.js";

const EXAMPLE_PAYLOAD = '{"v_bat": 3.91, "v_prog": 1.0, "chrg": 0, "stdby": 1}';
const WILDCARD_HOSTS = ["0.0.0.0", "[::]"];

export function SignInView({ onSignedIn }) {
  const { runAction, error } = useAction();
  const inputRef = useRef();
  useTitle("Sign in");
  useEffect(() => inputRef.current.focus(), []);
  const handleSubmit = (event) => {
    event.preventDefault();
    runAction(() => sendJson("POST", "session", { token: inputRef.current.value.trim() }).then(onSignedIn));
  };
  return html`<main class="gate">
    <form class="card" onSubmit=${handleSubmit}>
      <span class="brand"><${Brand} /></span>
      <h1>Sign in</h1>
      <label class="field">Token <input ref=${inputRef} type="password" autocomplete="current-password" required /></label>
      <${ErrorMessage} error=${error} />
      <button class="primary">Sign in</button>
      <p class="muted">The operator's token is the one that <code>serve --lan</code> printed, or <code>CHARGETWIN_TOKEN</code>. A reader's token lets you look only.</p>
    </form>
  </main>`;
}

const quoteShellArgument = (argument) => (/^[\w./:-]+$/.test(argument) ? argument : `'${argument.replaceAll("'", "'\\''")}'`);

function buildPublishCommand({ broker, prefix }) {
  const [, scheme, host, port] = broker.match(/^(\w+):\/\/(\[.*\]|[^:/]*)(?::(\d+))?/) ?? [null, "mqtt", broker];
  const isTls = scheme === "mqtts";
  const reachableHost = (WILDCARD_HOSTS.includes(host) ? location.hostname : host).replace(/^\[|\]$/g, "");
  const connectionFlags = `-h ${quoteShellArgument(reachableHost)} -p ${port ?? (isTls ? 8883 : 1883)}${isTls ? " --capath /etc/ssl/certs" : ""}`;
  return `mosquitto_pub ${connectionFlags} -q 1 \\\n  -t ${quoteShellArgument(`${prefix}/bench-1/telemetry`)} \\\n  -m '${EXAMPLE_PAYLOAD}'`;
}

function CopyableCommand({ text }) {
  const [isCopied, setCopied] = useState(false);
  const codeRef = useRef();
  const copyToClipboard = async () => {
    getSelection().selectAllChildren(codeRef.current);
    // The Clipboard API is available only over HTTPS and on localhost.
    setCopied(
      await (navigator.clipboard?.writeText(text).then(
        () => true,
        () => false,
      ) ?? document.execCommand("copy")),
    );
  };
  return html`<div class="command">
    <pre><code ref=${codeRef}>${text}</code></pre>
    <button type="button" onClick=${copyToClipboard}>${isCopied ? "Copied" : "Copy"}</button>
  </div>`;
}

function DiscoveryHint() {
  const { unusedCount, discovering } = useSenderCounts();
  if (unusedCount > 0)
    return html`<p>${formatCountWithNoun(unusedCount, "sender")} heard and not used. <a href="#/heard">See why, and adopt</a></p>`;
  if (discovering !== false) return null;
  return html`<p class="muted">Do your boards publish already? <code>chargetwin serve --discover</code> finds them.</p>`;
}

export const EmptyFleetView = ({ access, rejected }) =>
  html`<section class="card welcome">
    <h1>Waiting for the first charger</h1>
    <p class="muted">A charger registers itself with its first sample. Send one, and it will appear here.</p>
    <${CopyableCommand} text=${buildPublishCommand(access)} />
    ${access.token_required && html`<p class="muted">With <code>serve --lan</code>, use the command that it printed, which has the password.</p>`}
    ${
      rejected > 0 &&
      html`<p class="problem">The service has refused ${formatCountWithNoun(rejected, "message")}. <a href="#/rejected">See why</a></p>`
    }
    <${DiscoveryHint} />
    <dl class="glossary">
      <dt><code>v_bat</code>, <code>v_prog</code></dt>
      <dd>Volts at the chip's BAT and PROG pins. <code>v_bat</code> alone is enough to begin.</dd>
      <dt><code>chrg</code>, <code>stdby</code></dt>
      <dd>The level of each status pin, so 0 is a lit LED.</dd>
    </dl>
    <p class="muted">No hardware at hand? <code>chargetwin demo</code> runs a simulated fleet, faults and all.</p>
  </section>`;
