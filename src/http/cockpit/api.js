// Calls to the daemon. `Api` is the OpenAPI document's types, which the type check generates.

const TOKEN = "tailwatch-token";
const TIMEOUT_MS = 10000;

/** An answer that was a refusal, as opposed to no answer. */
export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The daemon's clock less this computer's, so that an age does not depend on the two agreeing. */
let skewMs = 0;

/** @param {string} time @returns {number} */
export const secondsSince = (time) => Math.max(0, (Date.now() + skewMs - Date.parse(time)) / 1000);

/** It is kept for this tab only. @param {string} token */
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

/** @returns {boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/**
 * With a body it is a POST.
 * @template T
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(path, body) {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: hasToken() ? { authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  // The header has whole seconds only.
  const skew = Date.parse(response.headers.get("date") ?? "") - Date.now();
  skewMs = Math.abs(skew) > 2000 ? skew : 0;
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.message);
  return answer;
}
