// Searches the tenants, a page at a time.

import { call } from "./api.js";
import { html } from "./dom.js";
import { count } from "./format.js";
import { card, muted, notice, statusBadge, table, tenantLink } from "./widgets.js";

const STATUSES = ["active", "suspended", "maintenance", "pending"];
const TYPING_PAUSE = 250;

export function tenantsPage(query, signal) {
  const [problem, total, results] = [notice(), html("span", { role: "status" }), html("div", { class: "stack" })];
  const search = html("input", { type: "search", autofocus: true, placeholder: "Id, name or domain", "aria-label": "Search" });
  const options = STATUSES.map((name) => html("option", {}, name));
  const status = html("select", { "aria-label": "Status" }, html("option", { value: "" }, "any status"), options);
  [search.value, status.value] = [query.get("search") ?? "", query.get("status") ?? ""];
  let [latest, timer] = [new AbortController(), 0];

  async function load(after) {
    latest.abort();
    latest = new AbortController();
    const wanted = AbortSignal.any([signal, latest.signal]);
    if (wanted.aborted) return;
    const asked = filter(after);
    history.replaceState(null, "", `#/tenants?${asked}`);
    try {
      const page = await call(`tenants?${asked}`, { signal: wanted });
      const next = page.next && html("a", { class: "button", href: `#/tenants?${filter(page.next)}` }, "Next page");
      results.replaceChildren(listing(page.tenants), ...(next ? [next] : []));
      [total.textContent, problem.textContent] = [`${count(page.total)} found`, ""];
    } catch (error) {
      if (!wanted.aborted) problem.textContent = error.message;
    }
  }

  function filter(after) {
    const fields = Object.entries({ search: search.value.trim(), status: status.value, after });
    return new URLSearchParams(fields.filter(([, value]) => value));
  }

  function oninput() {
    clearTimeout(timer);
    timer = setTimeout(load, TYPING_PAUSE);
  }

  load(query.get("after"));
  const controls = html("div", { class: "controls", oninput }, search, status);
  return html("div", { class: "stack" }, problem, card("Tenants", total, html("div", { class: "stack" }, controls, results)));
}

function listing(tenants) {
  const rows = tenants.map((tenant) => [
    tenantLink(tenant.id),
    tenant.name,
    statusBadge(tenant),
    tenant.plan,
    [tenant.domains[0], tenant.domains.length > 1 && muted(` and ${tenant.domains.length - 1} more`)],
  ]);
  return table(["Id", "Name", "Status", "Plan", "Domains"], rows, "No tenant matches.");
}
