// The pieces that pages are made of.

import { html } from "./dom.js";

export function card(title, aside, ...content) {
  const head = html("div", { class: "head" }, html("h2", {}, title), html("div", { class: "aside" }, aside));
  return html("section", { class: "card", "aria-label": title }, head, content);
}

/** `tone` is good, warn, bad or plain. */
export function badge(tone, text) {
  return html("span", { class: `badge ${tone}` }, text);
}

export function statusBadge({ status, fault }) {
  const tones = { active: "good", maintenance: "warn", suspended: "bad" };
  return fault ? badge("bad", "invalid") : badge(tones[status] ?? "plain", status);
}

/** Takes no room while it has no text. */
export function notice(text) {
  return html("p", { class: "notice", role: "alert" }, text);
}

export function muted(text) {
  return html("span", { class: "muted" }, text);
}

export function tenantLink(id) {
  return html("a", { href: `#/tenants?${new URLSearchParams({ id })}` }, id);
}

export function row(cells) {
  const columns = cells.map((cell) => html("td", {}, cell));
  return html("tr", {}, columns);
}

export function table(headings, rows, whenEmpty) {
  if (whenEmpty && !rows.length) return html("p", { class: "empty" }, whenEmpty);
  const head = headings.map((heading) => html("th", { scope: "col" }, heading));
  const whole = html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows.map(row)));
  return html("div", { class: "scrolling" }, whole);
}

export function facts(pairs) {
  const terms = pairs.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value ?? muted("none"))]);
  return html("dl", {}, terms);
}

export function headerList(headers) {
  return html("div", { class: "code" }, facts(Object.entries(headers)));
}
