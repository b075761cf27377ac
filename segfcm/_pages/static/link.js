// The paint page's link to its server, and the banner that says when something fails.
import { byId } from "./viewer.js";

const token = new URLSearchParams(location.search).get("token");
const GONE =
  "The server does not answer, so nothing more is saved. " +
  "Start segfcm paint again and open its new address: the strokes saved so far will be there.";
const RETRY_MS = 1500;
const problems = new Map();

// Show a message until the same `topic` is told again; without a message, withdraw it.
export function tell(topic, message) {
  if (problems.get(topic) === message) return;
  if (message) problems.set(topic, message);
  else problems.delete(topic);
  const lines = [...new Set(problems.values())];
  byId("problems").replaceChildren(...lines.map((textContent) => element("p", { textContent })));
}

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const isServerGone = () => problems.has("server");

// With a `body` it is a POST. An error that `mayPass` is worth another try.
export async function ask(path, fields = {}, body = undefined) {
  const options = body && {
    method: "POST",
    body: JSON.stringify(body),
    keepalive: path === "names",
  };
  const url = `${path}?${new URLSearchParams({ ...fields, token })}`;
  const response = await fetch(url, options).catch(() => null);
  const isGone = !response || response.status === 403;
  tell("server", isGone ? GONE : undefined);
  if (isGone) throw Object.assign(new Error(GONE), { mayPass: true });
  if (!response.ok) {
    throw Object.assign(new Error(await response.text()), { mayPass: response.status === 503 });
  }
  return response.headers.get("Content-Type") === "application/json"
    ? response.json()
    : response.blob();
}

// Changes go out one by one, in their order, and wait for as long as they cannot be written.
export class Outbox {
  waiting = 0;
  #last = Promise.resolve();

  // It resolves to the server's state, or to null if the change was refused.
  send(path, body) {
    this.waiting++;
    this.#last = this.#last.then(() => this.#deliver(path, body)).finally(() => this.waiting--);
    return this.#last;
  }

  async #deliver(path, body) {
    for (;;) {
      try {
        const state = await ask(path, {}, body);
        tell("change");
        return state;
      } catch (error) {
        const isKnown = error.message === GONE;
        tell("change", isKnown ? GONE : `Your last change is not saved: ${error.message}.`);
        if (!error.mayPass) return null;
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
  }
}
