// The newest events, live. It reads the stream itself, because EventSource cannot send the token.

import { open, repeat } from "./api.js";
import { html } from "./dom.js";
import { clock, count } from "./format.js";
import { badge, card, muted, row, table, tenantLink } from "./widgets.js";

const SHOWN = 100;
const CHANGES = ["tenant_created", "tenant_updated", "tenant_deleted"];
// A browser opens six connections to a host, so the streams of six tabs would stop the whole console.
const otherTabs = new BroadcastChannel("tenantry-events");

/** Follows one tenant, or all if it is null. `onChange` is called when one may have changed. */
export function liveEvents(tenant, signal, onChange) {
  const state = html("span", { role: "status" }, badge("plain", "connecting"));
  const listing = table(["Time", "Event", "Tenant", "Detail", "Request"], []);
  const rows = listing.querySelector("tbody");
  let isPaused = false;
  const onclick = ({ target }) => {
    isPaused = !isPaused;
    target.textContent = isPaused ? "Continue" : "Pause";
  };

  repeat(signal, 2000, async () => {
    if (document.hidden) return;
    const givingWay = new AbortController();
    otherTabs.onmessage = () => document.hidden && givingWay.abort();
    otherTabs.postMessage("following");
    try {
      const path = tenant ? `events?${new URLSearchParams({ tenant })}` : "events";
      const response = await open(path, { signal: AbortSignal.any([signal, givingWay.signal]) });
      onChange?.();
      state.replaceChildren(badge("good", "live"));
      for await (const events of batches(response)) {
        if (events.some(({ event }) => CHANGES.includes(event))) onChange?.();
        if (!isPaused) rows.prepend(...events.slice(-SHOWN).reverse().map(describe).map(row));
        while (rows.children.length > SHOWN) rows.lastChild.remove();
      }
      state.replaceChildren(badge("warn", "reconnecting"));
    } catch (error) {
      state.replaceChildren(givingWay.signal.aborted ? "" : `${error.message} `, badge("warn", "reconnecting"));
    }
  });
  return card("Live events", [state, html("button", { onclick }, "Pause")], listing);
}

async function* batches(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop();
    yield lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice("data:".length)));
  }
}

function describe({ time, event, tenant, request_id, missed, ...fields }) {
  if (missed) return ["", badge("warn", `${count(missed)} missed`), "", "They came faster than they were read.", ""];
  const tone = event === "certificate_failed" ? "warn" : CHANGES.includes(event) && "accent";
  const name = tone ? badge(tone, event) : event;
  return [muted(clock(time)), name, tenantLink(tenant), detail(fields), html("code", { class: "muted" }, request_id)];
}

function detail({ resolved_by, bootstrappers, domain, expires_at, error, next_attempt }) {
  if (expires_at) return `${domain}, valid until ${expires_at}`;
  if (next_attempt) return `${domain}: ${error}; next attempt at ${next_attempt}`;
  return resolved_by ? `by ${resolved_by}` : bootstrappers?.join(", ");
}
