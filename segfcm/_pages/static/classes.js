// The list of classes: for each a button with its color and number, its name, and its share.
import { element } from "./link.js";
import { byId } from "./viewer.js";

export class ClassList {
  labels = [];
  chosen = 1;
  #state = { names: {}, labels: [] };
  #rows = new Map();

  // `send(path, change)` goes to the server.
  constructor(palette, send, onChoose) {
    Object.assign(this, { palette, send, onChoose });
    const clicks = {
      add: () => this.#add(),
      free: () => send("count", { classes: 0 }),
      up: () => this.#move(-1),
      down: () => this.#move(1),
      clear: () => this.#mayErase() && send("clear", { label: this.chosen }),
      remove: () => this.#remove(),
    };
    for (const [id, action] of Object.entries(clicks)) byId(id).addEventListener("click", action);
  }

  get colors() {
    return new Map(this.labels.map((label, at) => [label, this.palette[at]]));
  }

  nameOf(label) {
    return this.#state.names[label] || `class ${label}`;
  }

  // `state` is the server's; `found` are the labels of the result.
  show(state, found) {
    this.#state = state;
    const known = new Set([...state.labels, ...found]);
    for (let label = 1; known.size < Math.max(state.classes, 2); label++) known.add(label);
    const labels = [...known].sort((a, b) => a - b);
    if (String(labels) !== String(this.labels)) {
      this.labels = labels;
      this.#rows = new Map(labels.map((label, at) => [label, this.#row(label, at)]));
      byId("classes").replaceChildren(...[...this.#rows.values()].map(({ row }) => row));
    }
    if (this.chosen > labels.at(-1) + 1) this.chosen = labels[0];
    for (const [label, { button, name }] of this.#rows) {
      button.ariaPressed = String(label === this.chosen);
      if (name !== document.activeElement) name.value = state.names[label] ?? "";
    }
    byId("chosen").textContent = `Class ${this.chosen}:`;
    byId("free").hidden = !state.classes;
    byId("up").disabled = this.chosen <= labels[0];
    byId("down").disabled = this.chosen >= labels.at(-1);
    byId("clear").disabled = !state.labels.includes(this.chosen);
    byId("remove").disabled = labels.length < 3;
  }

  showShares(shares) {
    for (const [label, { share }] of this.#rows) {
      share.textContent = shares.has(label) ? `${shares.get(label).toFixed(1)}%` : "";
    }
  }

  choose(label) {
    this.chosen = label;
    this.onChoose();
  }

  #add() {
    this.send("count", { classes: this.labels.length + 1 });
    let label = 1;
    while (this.labels.includes(label)) label++;
    this.choose(label);
  }

  #move(by) {
    const other = this.labels[this.labels.indexOf(this.chosen) + by];
    this.send("swap", { label: this.chosen, other });
    this.choose(other);
  }

  #remove() {
    if (!this.#mayErase()) return;
    this.send("remove", { label: this.chosen, classes: this.labels.length - 1 });
    this.choose(this.labels[0]);
  }

  #mayErase() {
    const question = `Erase the strokes of ${this.nameOf(this.chosen)} in all images, for good?`;
    return !this.#state.labels.includes(this.chosen) || confirm(question);
  }

  #row(label, at) {
    const swatch = element("i", { className: "swatch" });
    swatch.style.background = this.palette[at];
    const title = `Draw this class${at < 9 ? ` (key ${at + 1})` : ""}`;
    const button = element("button", { title, onclick: () => this.choose(label) }, swatch, label);
    const name = element("input", {
      type: "text",
      placeholder: `class ${label}`,
      ariaLabel: `The name of class ${label}`,
      maxLength: 80,
      onchange: () => this.send("names", { names: { [label]: name.value } }),
      onkeydown: ({ key }) => key !== "Enter" || name.blur(),
    });
    const share = element("output");
    return { row: element("li", {}, button, name, share), button, name, share };
  }
}
