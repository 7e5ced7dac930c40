// Requests to the node that served the page. It passes on those that are for another node.

const VIEW_TIMEOUT_MS = 8000;
const WRITE_TIMEOUT_MS = 65000;

// The service has answered, but not with what was asked for.
export class Refused extends Error {}

async function request(path, timeoutMs, options = {}) {
  // An address that was opened with a password in it cannot be the base of a fetch.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(timeoutMs) });
  if (response.ok) return response.json();
  const plain = response.headers.get("Content-Type")?.startsWith("text/plain");
  throw new Refused(plain ? (await response.text()).trim() : `The service answers with status ${response.status}.`);
}

export const view = (path, query = {}) => request(`internal/${path}?${new URLSearchParams(query)}`, VIEW_TIMEOUT_MS);

// Sends one item, and gives its result.
export async function write(lane, channel, item) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(item) };
  return (await request(`lanes/${lane}/${channel}`, WRITE_TIMEOUT_MS, options)).results[0];
}
