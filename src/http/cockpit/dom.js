// Building blocks. Text only ever becomes text nodes, so no name can become markup.

import { percent, words } from "./format.js";

/** @typedef {Node | string} Child */
/** @typedef {Record<string, string | number>} Attributes */
/**
 * A page's sections, and how to bring them up to a new report.
 * @typedef {{sections: HTMLElement[], update: (report: Api["Report"]) => Promise<void>}} Page
 */

/** @template {Element} T @param {T} element @param {Attributes} attributes @param {Child[]} children @returns {T} */
export function dress(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} [attributes] @param {Child[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export const h = (tag, attributes = {}, ...children) => dress(document.createElement(tag), attributes, children);

/** @param {string} text @returns {HTMLElement} */
export const empty = (text) => h("p", { class: "empty" }, text);

/**
 * A titled section. `show` replaces its content, and keeps the keyboard's place in it.
 * @param {string} title @param {string} about @param {string} [width] @param {Child[]} fixed
 * @returns {{section: HTMLElement, about: HTMLElement, show: (...content: Child[]) => void}}
 */
export function card(title, about, width = "", ...fixed) {
  const [body, line] = [h("div", {}, empty("Loading…")), h("p", { class: "about" }, about)];
  /** @param {Child[]} content */
  const show = (...content) => {
    const next = h("div", {}, ...content);
    if (next.isEqualNode(body)) return;
    const key = body.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
    body.replaceChildren(...next.childNodes);
    const same = key && body.querySelector(`[data-key="${CSS.escape(key)}"]`);
    if (same instanceof HTMLElement) same.focus({ preventScroll: true });
  };
  return { section: h("section", { class: width, "aria-label": title }, h("h2", {}, title), line, ...fixed, body), about: line, show };
}

/** A header that starts with `#` is over numbers. @param {string[]} headers @param {Child[][]} rows @param {string} none @returns {HTMLElement} */
export function table(headers, rows, none) {
  if (rows.length === 0) return empty(none);
  const kinds = headers.map((header) => ({ class: header.startsWith("#") ? "number" : "" }));
  const head = headers.map((header, i) => h("th", { ...kinds[i], scope: "col" }, header.replace("#", "")));
  const body = rows.map((row) => h("tr", {}, ...row.map((cell, i) => h("td", kinds[i], cell))));
  return h("table", {}, h("thead", {}, h("tr", {}, ...head)), h("tbody", {}, ...body));
}

/** Each entry is a label, a value and a note. @param {string[][]} entries @returns {HTMLElement} */
export function figures(entries) {
  const items = entries.map(([label, value, note]) => h("div", {}, h("dt", {}, label), h("dd", {}, value, h("small", {}, note ?? ""))));
  return h("dl", { class: "figures" }, ...items);
}

/** @param {string} state @returns {HTMLElement} */
export const badge = (state) => h("span", { class: `badge ${state}` }, state === "ok" ? "OK" : words(state));

/** @param {number | null | undefined} share @param {string} state @returns {HTMLElement} */
export function bar(share, state) {
  const filled = h("span");
  filled.style.width = percent(Math.min(1, Math.max(0, share ?? 0)));
  return h("span", {}, percent(share, 0), h("span", { class: `bar ${state}` }, filled));
}

/** `place` tells two links to one obligor apart. @param {string} id @param {string} [place] @returns {HTMLElement} */
export const obligorLink = (id, place = "") => h("a", { href: `#obligors/${encodeURIComponent(id)}`, "data-key": place + id }, id);

/** @param {string} label @param {HTMLElement} control @param {string} [width] @returns {HTMLElement} */
export const field = (label, control, width = "") => h("label", { class: width }, label, control);

/**
 * A modal form, which stays open until `submit` succeeds.
 * @param {string} title @param {string} about @param {HTMLElement[]} fields @param {string} action @param {() => Promise<unknown>} submit
 */
export function ask(title, about, fields, action, submit) {
  const [fault, cancel] = [h("p", { class: "error whole", role: "alert" }), h("button", { type: "button" }, "Cancel")];
  const form = h("form", {}, ...fields, fault, h("button", { type: "submit" }, action), cancel);
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title), h("p", { class: "about" }, about), form);
  form.onsubmit = (event) => {
    event.preventDefault();
    submit().then(() => dialog.close(), (error) => fault.replaceChildren(error.message));
  };
  cancel.onclick = () => dialog.close();
  dialog.onclose = () => dialog.remove();
  document.body.append(dialog);
  dialog.showModal();
}
