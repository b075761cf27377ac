// The list of classes: for each a button with its color and number, its name, and its share.
import { element } from "./link.js";
import { byId } from "./viewer.js";

export class ClassList {
  labels = [];
  chosen = 1;
  #state = { names: {}, labels: [] };
  #rows = new Map();
  #isEditing = false;

  // `send(path, change)` goes to the server. `edit` does too, for a change that can be undone.
  constructor(palette, send, edit, onChoose) {
    Object.assign(this, { palette, send, edit, onChoose });
    const clicks = {
      add: () => this.#edit("add", {}, (state) => state.added),
      free: () => this.#edit("free", {}, () => 1),
      up: () => this.#move(-1),
      down: () => this.#move(1),
      clear: () => this.#mayErase() && this.#edit("clear", { label: this.chosen }),
      remove: () => this.#mayErase() && this.#edit("remove", { label: this.chosen }, () => 1),
    };
    for (const [id, action] of Object.entries(clicks)) {
      // The second click of a double click would remove another class.
      byId(id).addEventListener(
        "click",
        ({ detail }) => (id === "remove" && detail > 1) || action(),
      );
    }
  }

  get colors() {
    return new Map(this.labels.map((label, at) => [label, this.palette[at]]));
  }

  nameOf(label) {
    return this.#state.names[label] || `class ${label}`;
  }

  // `state` is the server's; `found` are the labels of the result, once it has come.
  show(state, found) {
    this.#state = state;
    const named = Object.keys(state.names).map(Number);
    const known = new Set([...state.labels, ...named, ...(found ?? this.labels)]);
    for (let label = 1; known.size < 2; label++) known.add(label);
    const labels = [...known].sort((a, b) => a - b);
    if (String(labels) !== String(this.labels)) {
      this.labels = labels;
      this.#rows = new Map(labels.map((label, at) => [label, this.#row(label, at)]));
      byId("classes").replaceChildren(...[...this.#rows.values()].map(({ row }) => row));
    }
    if (found && !known.has(this.chosen) && !this.#isEditing) this.chosen = labels[0];
    for (const [label, { button, name }] of this.#rows) {
      button.ariaPressed = String(label === this.chosen);
      const isTyping = name === document.activeElement && name.dataset.layout === state.layout;
      if (!isTyping) name.value = state.names[label] ?? "";
      name.dataset.layout = state.layout;
    }
    byId("chosen").textContent = `Class ${this.chosen}:`;
    byId("free").hidden = !state.classes;
    // A preset numbers its classes by itself.
    byId("up").hidden = byId("down").hidden = state.using !== "scribbles";
    byId("up").disabled = this.chosen <= labels[0];
    byId("down").disabled = this.chosen >= labels.at(-1);
    byId("count").textContent = `Count the objects of ${this.nameOf(this.chosen)}`;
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

  // `next(state)` gives the class that is chosen afterwards. One change is under way at a time.
  async #edit(path, change, next = () => this.chosen) {
    if (this.#isEditing) return;
    this.#isEditing = true;
    await this.edit(path, change, (state) => {
      this.chosen = next(state);
    });
    this.#isEditing = false;
    this.onChoose();
  }

  #move(by) {
    const other = this.labels[this.labels.indexOf(this.chosen) + by];
    this.#edit("swap", { label: this.chosen, other }, () => other);
  }

  #mayErase() {
    const question = `Erase the strokes of ${this.nameOf(this.chosen)} in all images?`;
    return !this.#isEditing && (!this.#state.labels.includes(this.chosen) || confirm(question));
  }

  // A name is saved as it is typed. One that is not allowed is sent last, for the server to say why.
  #rename(label, field, isFinished) {
    const name = field.value.trim();
    const isTaken = this.labels.some((other) => other !== label && this.nameOf(other) === name);
    if (isFinished === (isTaken || name.includes(","))) {
      this.send("names", { names: { [label]: name }, layout: field.dataset.layout });
    }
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
      oninput: () => this.#rename(label, name, false),
      onchange: () => this.#rename(label, name, true),
      onkeydown: ({ key }) => key !== "Enter" || name.blur(),
    });
    const share = element("output");
    return { row: element("li", {}, button, name, share), button, name, share };
  }
}
