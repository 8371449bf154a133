// The largest names, the search, and one obligor's page.

import { call, Refusal } from "./api.js";
import { card, empty, field, figures, h, obligorLink, table } from "./dom.js";
import { amount, count, percent, words } from "./format.js";
import { standings } from "./limits.js";

/** @param {Api["Report"]} report @param {number} most @returns {HTMLElement} */
export function contributors({ obligors, portfolio }, most) {
  const rows = obligors.toSorted((a, b) => b.capital - a.capital).slice(0, most).map((line) => [
    obligorLink(line.obligor), amount(line.exposure), amount(line.capital), percent(portfolio.capital > 0 ? line.capital / portfolio.capital : null),
  ]);
  return table(["Obligor", "#Exposure", "#Capital", "#Share"], rows, "There are no performing loans yet.");
}

/** @returns {import("./dom.js").Page} */
export function obligors() {
  const text = h("input", { type: "search", autocomplete: "off" });
  const form = h("form", { role: "search" }, field("Part of an obligor's id", text, "whole"));
  const results = card("Search", "The largest exposures first", "half", form);
  const largest = card("Largest contributors", "By their share of capital", "half");
  const search = async () => {
    const wanted = text.value;
    /** @type {Api["Matches"]} */
    const found = await call(`v1/obligors?limit=18&search=${encodeURIComponent(wanted.trim())}`);
    const rows = found.obligors.map((match) => [obligorLink(match.obligor), words(match.status), amount(match.exposure)]);
    if (wanted === text.value) results.show(table(["Obligor", "Status", "#Exposure"], rows, "No obligor matches."));
  };
  let timer = 0;
  text.oninput = () => {
    clearTimeout(timer);
    timer = window.setTimeout(() => search().catch((error) => results.show(empty(error.message))), 150);
  };
  form.onsubmit = (event) => event.preventDefault();
  /** @param {Api["Report"]} report */
  const update = async (report) => {
    largest.show(contributors(report, 20));
    await search();
  };
  return { sections: [results.section, largest.section], update };
}

/** @param {Api["Obligor"]["guaranteed_by"]} lines @returns {HTMLElement} */
function guarantees(lines) {
  const rows = lines.slice(0, 20).map((line) => [obligorLink(line.obligor), words(line.status), amount(line.exposure)]);
  return table(["Obligor", "Status", "#Guaranteed"], rows, "There are none.");
}

/** @param {string} id @returns {import("./dom.js").Page} */
export function obligor(id) {
  const [top, limits] = [card(id, ""), card("Limits", "Those that apply to this obligor")];
  const [given, received] = [card("Guarantees for", "The twenty largest borrowers that it stands behind", "half"), card("Guaranteed by", "Only a performing guarantor covers anything", "half")];
  const update = async () => {
    /** @type {Api["Obligor"] | null} */
    const found = await call(`v1/obligors/${encodeURIComponent(id)}`).catch((error) => {
      if (error instanceof Refusal && error.status === 404) return null;
      throw error;
    });
    limits.section.hidden = !found;
    given.section.hidden = !found?.guarantees_for.length;
    received.section.hidden = !found?.guaranteed_by.length;
    if (!found) return top.show(empty("The book has no such obligor."));
    top.about.textContent = [words(found.status), found.segment, found.country, found.group, ...found.parent_groups].filter(Boolean).join(" · ");
    const summary = figures([
      ["Capital", amount(found.capital), found.exposure > 0 ? `${percent(found.capital / found.exposure)} of exposure` : ""],
      ["Exposure", amount(found.exposure + found.defaulted_exposure + found.pending_exposure), `${count(found.loans)} open ${found.loans === 1 ? "loan" : "loans"}`],
      ["Rating", found.rating ?? "–", found.pd == null ? "" : `PD ${percent(found.pd, 2)}`],
      ["Loss on default", amount(found.loss_given_default)],
      ["Expected loss", amount(found.expected_loss)],
      ["Contribution", amount(found.contribution), "to the risk measure"],
      ["Indirect exposure", amount(found.indirect_exposure), "what it guarantees"],
    ]);
    top.show(summary, h("a", { href: `#pricing/${encodeURIComponent(id)}`, "data-key": "price" }, "Price more lending to this obligor"));
    given.show(guarantees(found.guarantees_for));
    received.show(guarantees(found.guaranteed_by));
    limits.show(standings(found.limits, 100));
  };
  return { sections: [top.section, limits.section, given.section, received.section], update };
}
