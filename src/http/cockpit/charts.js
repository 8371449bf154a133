// The charts, as SVG.

import { dress, empty, h } from "./dom.js";
import { amount, exactPercent, percent, round } from "./format.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [640, 290, 58, 622, 26, 248];

/** @typedef {{at: (value: number) => number, ticks: number[], show: (value: number) => string}} Axis */

/** @param {string} tag @param {import("./dom.js").Attributes} attributes @param {import("./dom.js").Child[]} children @returns {SVGElement} */
const s = (tag, attributes, ...children) => dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** From zero to a round value at or above `most`. @param {number} most @param {number} from @param {number} to @param {Axis["show"]} show @returns {Axis} */
function linear(most, from, to, show) {
  const reach = most > 0 ? most : 1;
  const power = 10 ** Math.floor(Math.log10(reach / 6));
  const step = power * ([1, 2, 2.5, 5].find((factor) => 6 * factor * power >= reach) ?? 10);
  const steps = Math.ceil(reach / step);
  return { at: (value) => from + ((to - from) * value) / (steps * step), ticks: Array.from({ length: steps + 1 }, (_, i) => i * step), show };
}

/** @param {string} label @param {Axis} x @param {string} below @param {Axis} y @param {SVGElement[]} marks @returns {SVGElement} */
function frame(label, x, below, y, marks) {
  const rows = y.ticks.flatMap((tick) => [
    s("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y.at(tick), y2: y.at(tick) }),
    s("text", { x: LEFT - 8, y: y.at(tick) + 4, "text-anchor": "end" }, y.show(tick)),
  ]);
  const columns = x.ticks.map((tick) => s("text", { x: x.at(tick), y: BOTTOM + 18, "text-anchor": "middle" }, x.show(tick)));
  const title = s("text", { x: (LEFT + RIGHT) / 2, y: HEIGHT - 4, "text-anchor": "middle" }, below);
  return s("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, ...rows, ...columns, title, ...marks);
}

/** @param {number[][]} points @param {Axis} x @param {Axis} y @returns {string} */
const path = (points, x, y) => points.map(([a, b]) => `${x.at(a).toFixed(1)},${y.at(b).toFixed(1)}`).join(" ");

/** @param {number} x @param {number} y @param {string} anchor @param {string} text @returns {SVGElement} */
const name = (x, y, anchor, text) => s("text", { class: "name", x, y, "text-anchor": anchor }, text);

/** The chance of exceeding each loss. @param {number[][]} curve @param {Api["Portfolio"]} figures @param {number} confidence @returns {Element} */
export function distribution(curve, figures, confidence) {
  const decades = Math.ceil(-Math.log10(1 - confidence) - 1e-9) + 2;
  const points = curve.filter(([, chance]) => chance >= 10 ** -decades);
  if (points.length < 2) return empty(figures.exposure > 0 ? "At this confidence the book loses nothing." : "There are no performing loans yet.");
  const last = points[points.length - 1][0];
  const x = linear(Math.max(last, 1.2 * figures.es), LEFT, RIGHT, round);
  const ticks = Array.from({ length: decades + 1 }, (_, i) => 10 ** -i);
  /** @type {Axis} */
  const y = { at: (chance) => TOP - ((BOTTOM - TOP) * Math.log10(chance)) / decades, ticks, show: exactPercent };
  /** @param {string} kind @param {number[][]} part */
  const area = (kind, part) => s("polygon", { class: kind, points: path([[part[0][0], 10 ** -decades], ...part, [last, 10 ** -decades]], x, y) });
  /** @param {string} label @param {number} value @param {string} anchor @param {number} top */
  const mark = (label, value, anchor, top) => [
    s("line", { class: "guide", x1: x.at(value), x2: x.at(value), y1: top - 12, y2: BOTTOM }),
    name(x.at(value) + (anchor === "end" ? -6 : 6), top, anchor, `${label} ${amount(value)}`),
  ];
  return frame(`Loss distribution: VaR ${amount(figures.var)}, ES ${amount(figures.es)}`, x, "Loss within one year", y, [
    area("area", points),
    area("tail", [[figures.var, 1 - confidence], ...points.filter(([loss]) => loss > figures.var)]),
    s("polyline", { class: "curve", points: path(points, x, y) }),
    ...mark("Expected", figures.expected_loss, "start", 16),
    ...mark("VaR", figures.var, "end", 48),
    ...mark("ES", figures.es, "start", 48),
  ]);
}

/** Wehrspohn's chart of exposure against capital for each unit of it. @param {Api["Report"]} report @returns {Element} */
export function bubbles({ segments, portfolio }) {
  const shown = segments.filter((line) => line.exposure > 0).sort((a, b) => b.capital - a.capital);
  if (shown.length === 0) return empty("There are no performing loans yet.");
  const x = linear(1.15 * Math.max(...shown.map((line) => line.exposure)), LEFT, RIGHT, round);
  const y = linear(1.15 * Math.max(...shown.map((line) => line.capital / line.exposure)), BOTTOM, TOP - 14, exactPercent);
  const [across, up] = [x.at(portfolio.exposure / shown.length), y.at(Math.max(0, portfolio.capital) / portfolio.exposure)];
  /** @type {{x: number, y: number, half: number}[]} */
  const labels = [];
  const marks = shown.map((line) => {
    const [cx, cy] = [x.at(line.exposure), y.at(Math.max(0, line.capital) / line.exposure)];
    const r = 4 + 20 * Math.sqrt(Math.max(0, line.capital / shown[0].capital) || 0);
    // A name that would cover another is left to the tooltip.
    const half = 3.4 * line.segment.length;
    const free = [cy - r - 4, cy + r + 13, cy + 4].find((top) => labels.every((other) => Math.abs(other.y - top) > 13 || Math.abs(other.x - cx) > other.half + half));
    if (free) labels.push({ x: cx, y: free, half });
    const tip = s("title", {}, `${line.segment}: exposure ${amount(line.exposure)}, capital ${amount(line.capital)}`);
    return [s("circle", { class: `bubble ${line.light}`, cx, cy, r }, tip), name(cx, free ?? cy, "middle", free ? line.segment : "")];
  });
  const guides = s("path", { class: "guide", d: `M${across} ${TOP - 14}V${BOTTOM}M${LEFT} ${up}H${RIGHT}` });
  return frame("Exposure against capital per unit, by segment", x, "Exposure", y, [guides, ...marks.map((mark) => mark[0]), ...marks.map((mark) => mark[1])]);
}

/** @param {Api["Quoted"][]} quotes by rising size @param {Api["Quoted"]} deal @returns {Element} */
export function sizeCurve(quotes, deal) {
  const last = quotes[quotes.length - 1];
  const x = linear(last.exposure, LEFT, RIGHT, round);
  const y = linear(Math.max(last.incremental_capital, last.marginal_capital), BOTTOM, TOP, round);
  return frame("Capital against deal size", x, "Deal size", y, [
    s("polyline", { class: "guide", points: path([[0, 0], [last.exposure, last.marginal_capital]], x, y) }),
    s("polyline", { class: "curve", points: path([[0, 0], ...quotes.map((quote) => [quote.exposure, quote.incremental_capital])], x, y) }),
    s("circle", { class: "dot", cx: x.at(deal.exposure), cy: y.at(deal.incremental_capital), r: 5 }),
    name(x.at(deal.exposure) - 8, y.at(deal.incremental_capital) - 10, "end", "This deal"),
    s("path", { class: "curve", d: `M${LEFT} 10h22` }),
    s("text", { x: LEFT + 28, y: 14 }, "Incremental capital"),
    s("path", { class: "guide", d: `M${LEFT + 165} 10h22` }),
    s("text", { x: LEFT + 193, y: 14 }, "At today's per-unit rate"),
  ]);
}

/** @param {Api["ClassPrice"][]} classes @returns {Element} */
export function heatMap(classes) {
  if (classes.length === 0) return empty("The config has no ratings.");
  const most = Math.max(1e-12, ...classes.map((price) => price.capital_per_exposure));
  /** @param {Api["ClassPrice"]} price */
  const cell = (price) => {
    const depth = Math.sqrt(Math.max(0, price.capital_per_exposure) / most);
    const title = `${price.obligors} obligors; the rate holds up to a loss on default of ${amount(price.per_unit_up_to)}`;
    const td = h("td", { class: depth > 0.62 ? "dark" : "", title }, percent(price.capital_per_exposure, 2));
    td.style.background = `hsl(212 62% ${(depth > 0.62 ? 72 - 45 * depth : 98 - 48 * depth).toFixed(0)}%)`;
    return td;
  };
  const segments = [...new Set(classes.map((price) => price.segment))].map((segment) => classes.filter((price) => price.segment === segment));
  const head = h("tr", {}, h("td"), ...segments[0].map((price) => h("th", { scope: "col" }, price.rating)));
  return h("table", { class: "heat" }, head, ...segments.map((row) => h("tr", {}, h("th", { scope: "row" }, row[0].segment), ...row.map(cell))));
}
