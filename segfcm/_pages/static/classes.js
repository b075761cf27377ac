// The list of classes: for each a button with its color and number, its name, and its share.
import { element } from "./link.js";

export class ClassList {
  labels = [];
  chosen = 1;
  #names = {};
  #rows = new Map();

  // `change(names)` sends new names by label, with null for a class that is removed.
  constructor(container, palette, change, onChoose) {
    Object.assign(this, { container, palette, change, onChoose });
  }

  get colors() {
    return new Map(this.labels.map((label, at) => [label, this.palette[at]]));
  }

  nameOf(label) {
    return this.#names[label] || `class ${label}`;
  }

  // `names` and `marked` are the server's; `found` are the labels of the result.
  show(names, marked, found) {
    this.#names = names;
    const known = new Set([...Object.keys(names).map(Number), ...marked, ...found]);
    for (let label = 1; known.size < 2; label++) known.add(label);
    const labels = [...known].sort((a, b) => a - b);
    if (String(labels) !== String(this.labels)) {
      this.labels = labels;
      this.#rows = new Map(labels.map((label, at) => [label, this.#row(label, at)]));
      this.container.replaceChildren(...[...this.#rows.values()].map(({ row }) => row));
    }
    if (this.chosen > labels.at(-1) + 1) this.chosen = labels[0];
    for (const [label, { button, name, remove }] of this.#rows) {
      button.ariaPressed = String(label === this.chosen);
      if (name !== document.activeElement) name.value = names[label] ?? "";
      remove.disabled = label !== labels.at(-1) || labels.length < 3 || marked.includes(label);
    }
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

  add() {
    const label = this.labels.at(-1) + 1;
    this.#edit({ [label]: "" });
    this.choose(label);
  }

  // The classes that were only shown so far become the user's own.
  #edit(changes) {
    this.change({
      names: changes,
      implied: this.labels.filter((label) => !(label in this.#names)),
    });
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
      onfocus: () => this.choose(label),
      onchange: () => this.#edit({ [label]: name.value }),
      onkeydown: ({ key }) => key !== "Enter" || name.blur(),
    });
    const share = element("output");
    const remove = element("button", { title: "Remove this class", className: "remove" }, "×");
    remove.onclick = () => {
      this.#edit({ [label]: null });
      this.choose(this.labels[0]);
    };
    return { row: element("li", {}, button, name, share, remove), button, name, share, remove };
  }
}
