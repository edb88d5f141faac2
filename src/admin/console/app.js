// Signs in, and shows the page that the address's fragment names.

import { session } from "./api.js";
import { html } from "./dom.js";
import { liveEvents } from "./events.js";
import { explainPage } from "./explain.js";
import { overviewPage } from "./overview.js";
import { tenantPage } from "./tenant.js";
import { tenantsPage } from "./tenants.js";
import { card, notice } from "./widgets.js";

const [main, nav] = [document.querySelector("main"), document.querySelector("nav")];
/** Aborted when the page is left, which ends its requests and timers. */
let visit = new AbortController();

function show(refusal) {
  visit.abort();
  visit = new AbortController();
  const offered = new URLSearchParams(location.hash.slice(1)).get("token");
  if (offered && !location.hash.startsWith("#/")) {
    session.begin(offered);
    history.replaceState(null, "", "#/");
  }
  const [, section = "", query] = location.hash.match(/^#\/(\w*)\??(.*)/) ?? [];
  nav.hidden = !session.token();
  for (const link of nav.querySelectorAll("a")) link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  main.replaceChildren(nav.hidden ? signIn(refusal) : page(section, new URLSearchParams(query), visit.signal));
  main.querySelector("[autofocus]")?.focus();
}

function page(section, query, signal) {
  switch (section) {
    case "tenants":
      return query.has("id") ? tenantPage(query.get("id"), signal) : tenantsPage(query, signal);
    case "explain":
      return explainPage(signal);
    case "events":
      return liveEvents(null, signal);
    default:
      return overviewPage(signal);
  }
}

function signIn(refusal) {
  const token = html("input", { type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const onsubmit = (event) => {
    event.preventDefault();
    session.begin(token.value);
    show();
  };
  const hint = html("p", { class: "muted" }, "The token is in the [admin] section of the config.");
  const button = html("button", { class: "primary" }, "Sign in");
  const form = html("form", { class: "stack", onsubmit }, html("label", {}, "Admin token", token), hint, button);
  return html("div", { class: "stack narrow" }, notice(refusal), card("Sign in", null, form));
}

addEventListener("hashchange", () => show());
addEventListener("signedout", (event) => show(event.detail));
document.querySelector("#sign-out").addEventListener("click", () => session.end());
show();
