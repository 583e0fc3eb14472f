// Addresses, and calls to the server.

const ROOT = new URL("../..", import.meta.url);

/** `slide` has a name and a version. */
export function address(path, slide, more = {}) {
  const url = new URL(`viewer/${path}`, ROOT);
  url.search = new URLSearchParams({ ...(slide && { slide: slide.name }), ...(slide?.version && { version: slide.version }), ...more });
  return url.href;
}

export const asHash = (state) =>
  `#${new URLSearchParams(Object.entries(state).filter(([, value]) => value))}`.replace(/%2C/g, ",").replace(/%3A/g, ":");

export function slideLink(name, state) {
  return new URL(`view/${encodeURIComponent(name)}${state ? asHash(state) : ""}`, ROOT).href;
}

/** Throws an Error whose message is fit to show. */
export async function ask(url, body, method = body ? "POST" : "GET") {
  const reply = await fetch(url, { method, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer. If it was stopped, start it again.");
  });
  const answer = await reply.json().catch(() => null);
  if (!reply.ok || !answer) throw new Error(answer?.detail ?? `The server answered ${reply.status}.`);
  return answer;
}

export function unpacked(text, Type) {
  if (Uint8Array.fromBase64) return new Type(Uint8Array.fromBase64(text).buffer); // many times faster
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return new Type(bytes.buffer);
}

/** Gives a function that starts a turn. A turn can tell whether it is still the latest, so a slow reply is dropped. */
export function turns() {
  let latest = 0;
  return () => {
    const mine = ++latest;
    return () => mine === latest;
  };
}
