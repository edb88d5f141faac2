// A line chart over the steps of the overview's history.

import { html, svg } from "./dom.js";
import { clock } from "./format.js";
import { card } from "./widgets.js";

const SHORTEST_SPAN = 30_000;

/** Each series is `{ name, tone, value(step) }`, where a null value leaves a gap. The first is filled, and lies on top. */
export function chart(title, steps, series, format) {
  const times = steps.map((step) => Date.parse(step.time));
  const end = times.at(-1) ?? Date.now();
  const span = Math.max(end - (times[0] ?? end), SHORTEST_SPAN);
  const top = ceiling(Math.max(0, ...series.flatMap(({ value }) => steps.map(value))));
  const x = (time) => (100 * (1 - (end - time) / span)).toFixed(2);
  const y = (value) => (100 * (1 - value / top)).toFixed(2);

  const lines = series.map(({ tone, value }, rank) => {
    const points = steps.map((step, index) => (value(step) === null ? null : [x(times[index]), y(value(step))]));
    const runs = unbroken(points);
    const area = runs.map((run) => `M${run[0][0]},100L${run.join("L")}V100Z`).join("");
    // The empty segment makes a lone point show as a dot.
    const line = runs.map((run) => `M${run.join("L")}h0`).join("");
    const shapes = [rank === 0 && svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line })];
    return svg("g", { class: tone }, shapes);
  });
  const tips = steps.map((step, index) => {
    const width = (100_000 * step.seconds) / span;
    const values = series.map(({ name, value }) => `${name}: ${format(value(step))}`);
    const tip = svg("title", {}, [clock(step.time), ...values].join("\n"));
    return svg("rect", { class: "tip", x: x(times[index]) - width / 2, width, height: 100 }, tip);
  });

  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title} chart` };
  const plot = svg("svg", frame, svg("path", { class: "grid", d: "M0,0H100M0,50H100M0,100H100" }), lines.reverse(), tips);
  const legend = series.map(({ name, tone }) => html("span", { class: `key ${tone}` }, name));
  const [values, hours] = [[top, top / 2, 0].map(format), [end - span, end].map(clock)];
  return card(title, legend, html("div", { class: "chart" }, axis("y", values), plot, axis("x", hours)));
}

function axis(name, labels) {
  const ticks = labels.map((label) => html("span", {}, label));
  return html("div", { class: name }, ticks);
}

/** A round number that is at least `value`, and whose half is round too. */
function ceiling(value) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * [1, 2, 3, 4, 6, 8, 10].find((factor) => magnitude * factor >= value);
}

function unbroken(points) {
  const runs = [[]];
  for (const point of points) {
    if (point) runs.at(-1).push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length);
}
