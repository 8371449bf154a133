// The price of capital by class, and of one deal.

import { call } from "./api.js";
import { heatMap, sizeCurve } from "./charts.js";
import { card, empty, field, figures, h } from "./dom.js";
import { amount, exactPercent, percent, when } from "./format.js";
import { standings } from "./limits.js";

/** The sizes that the curve is drawn through, as multiples of the deal's. */
const SIZES = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3];

/** Such as `25m` or `2500000`. @param {string} text @returns {number} */
function readAmount(text) {
  const [, number, suffix] = /^([\d.]+)\s*(k|m|bn|)$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Number(number) * 1000 ** ["", "k", "m", "bn"].indexOf(suffix);
  if (!(value > 0)) throw new Error("Write the amount as 2500000, 2500k or 2.5m.");
  return value;
}

/** @param {Api["Quoted"]} quote @returns {HTMLElement} */
const summary = (quote) =>
  figures([
    ["Incremental capital", amount(quote.incremental_capital), `± ${amount(quote.incremental_capital_error)}${quote.accurate ? "" : ", tolerance missed"}`],
    ["Concentration add-on", amount(quote.concentration_add_on), `over marginal ${amount(quote.marginal_capital)}`],
    ["Expected loss", amount(quote.expected_loss)],
    ["RAROC", percent(quote.raroc), `hurdle ${exactPercent(quote.hurdle_rate)}`],
    ["Hurdle margin", percent(quote.hurdle_margin, 2)],
    ["Largest size", quote.max_exposure == null ? "Any" : amount(quote.max_exposure), quote.within_limits ? "this deal fits the limits" : "this deal would breach"],
  ]);

/** @param {string} [known] an obligor to start with @returns {import("./dom.js").Page} */
export function pricing(known) {
  const percentage = { type: "number", step: "any", min: 0, max: 100 };
  const [obligor, size] = [h("input", { required: "", value: known ?? "New customer" }), h("input", { required: "", value: "25m" })];
  const [lgd, margin] = [h("input", { ...percentage, required: "", value: 45 }), h("input", percentage)];
  const [segment, rating] = [0, 1].map(() => h("select", {}, h("option", { value: "" }, "As on the book")));
  const form = h(
    "form", {},
    field("Obligor", obligor), field("Segment", segment), field("Rating", rating),
    field("Exposure", size), field("LGD, %", lgd), field("Margin, %", margin), h("button", { type: "submit" }, "Get a quote"),
  );
  const deal = card("Quote", "A quote changes nothing", "half", form);
  const map = card("Marginal capital", "", "half");
  const curve = card("Capital against deal size", "A large deal costs more than the per-unit rate says", "half");
  const touched = card("Pre-deal check", "Limits that would be in warning or breach, with reservations counted", "half");
  /** @param {HTMLElement} reason */
  const clear = (reason) => {
    deal.show(reason);
    for (const part of [curve, touched]) part.show(empty("There is no quote yet."));
  };
  clear(empty("Describe a deal to see what it costs."));

  const price = async () => {
    const exposure = readAmount(size.value);
    const terms = {
      obligor: obligor.value, segment: segment.value || null, rating: rating.value || null,
      lgd: lgd.valueAsNumber / 100, margin: margin.value ? margin.valueAsNumber / 100 : null,
    };
    /** @type {Api["Quoted"]} */
    const quote = await call("v1/quotes?headroom=true", { ...terms, exposure });
    /** @type {Api["Quoted"][]} */
    const quotes = await Promise.all(SIZES.map((factor) => call("v1/quotes", { ...terms, exposure: factor * exposure })));
    deal.about.textContent = `On the book of ${when(quote.basis.computed ?? "")}. A quote changes nothing.`;
    deal.show(h("div", {}, ...quote.notes.map((note) => h("p", { class: "notice", role: "status" }, `Note: ${note.message}.`)), summary(quote)));
    curve.show(sizeCurve(quotes, quote));
    touched.show(quote.limits.length > 0 ? standings(quote.limits, 20) : empty("The deal brings no limit into warning or breach."));
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    clear(empty("Pricing…"));
    price().catch((error) => clear(h("p", { class: "error", role: "alert" }, error.message)));
  };

  /** @param {HTMLSelectElement} select @param {string[]} names */
  const offer = (select, names) => {
    if (select.length > 1 || names.length === 0) return;
    select.append(...[...new Set(names)].map((name) => h("option", {}, name)));
    if (!known) select.selectedIndex = Math.floor(select.length / 2);
  };
  /** @param {Api["Report"]} report */
  const update = async (report) => {
    /** @type {Api["Capital"]} */
    const { classes } = await call("v1/capital");
    offer(segment, report.segments.map((line) => line.segment));
    offer(rating, classes.map((price) => price.rating));
    map.about.textContent = `For each unit of exposure in a small new loan, at an LGD of ${exactPercent(classes[0]?.reference_lgd ?? 0)}`;
    map.show(heatMap(classes));
  };
  return { sections: [deal, map, curve, touched].map((part) => part.section), update };
}
