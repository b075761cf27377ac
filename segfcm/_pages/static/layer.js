// What the paint page fetches as the view and the marks change, one request at a time.
import { tell } from "./link.js";

// `wanted()` lists requests, the most urgent first, and `load(request)` answers one. An answer
// stays until the one that takes its place has come, so nothing flickers.
export class Layer {
  isBusy = false;
  #loaded = new Map(); // by place
  #failed = null;

  constructor(name, wanted, load, onChange) {
    Object.assign(this, { name, wanted, load, onChange });
  }

  get tiles() {
    return [...this.#loaded.values()];
  }

  // Whether all that is wanted has come, or has failed.
  get isSettled() {
    const next = this.#next();
    return !next || JSON.stringify(next) === this.#failed;
  }

  async update() {
    if (this.isBusy) return;
    this.isBusy = true;
    while (!this.isSettled) await this.#fetch(this.#next());
    this.isBusy = false;
    const places = new Set(this.wanted().map(Layer.#placeOf));
    const unwanted = [...this.#loaded.keys()].filter((place) => !places.has(place));
    if (!places.size || !unwanted.length) return;
    for (const place of unwanted) this.#loaded.delete(place);
    this.onChange();
  }

  retry() {
    this.#failed = null;
  }

  static #placeOf({ x, y, width, height, step }) {
    return String([x, y, width, height, step]);
  }

  #next() {
    const isMissing = (request) =>
      this.#loaded.get(Layer.#placeOf(request))?.key !== JSON.stringify(request);
    return this.wanted().find(isMissing);
  }

  async #fetch(request) {
    const [place, key] = [Layer.#placeOf(request), JSON.stringify(request)];
    try {
      const answer = await this.load(request);
      this.#loaded.delete(place);
      this.#loaded.set(place, { ...request, ...answer, key });
      this.#failed = null;
      tell(this.name);
    } catch (error) {
      this.#loaded.delete(place);
      this.#failed = key;
      if (!error.mayPass) tell(this.name, error.message);
    }
    this.onChange();
  }
}

// The power of two between samples at which there is about one for each pixel of the screen.
export const stepFor = (zoom) =>
  2 ** Math.max(Math.floor(Math.log2(1 / zoom / devicePixelRatio) + 0.3), 0);

function samples(x, y, right, bottom, step) {
  return {
    x,
    y,
    width: Math.ceil((right - x) / step),
    height: Math.ceil((bottom - y) / step),
    step,
  };
}

// One tile that covers a box. Its corners lie on a grid, so a small pan needs no other.
export function regionAround(box, shape, step) {
  const grid = 512 * step;
  const [x, y] = [box.left, box.top].map((at) => Math.floor(at / grid) * grid);
  const end = (at, size) => Math.min(Math.ceil(at / grid) * grid, size);
  const region = samples(x, y, end(box.right, shape.width), end(box.bottom, shape.height), step);
  return Math.max(region.width, region.height) > 4096 ? regionAround(box, shape, 2 * step) : region;
}

// The blocks that a box touches, those near the point `focus` first.
export function blocksIn(box, shape, step, focus) {
  const side = 1024;
  const found = [];
  for (let y = Math.floor(box.top / side) * side; y < box.bottom; y += side) {
    for (let x = Math.floor(box.left / side) * side; x < box.right; x += side) {
      found.push(
        samples(x, y, Math.min(x + side, shape.width), Math.min(y + side, shape.height), step),
      );
    }
  }
  const distance = ({ x, y }) => Math.hypot(x + side / 2 - focus.x, y + side / 2 - focus.y);
  return found.sort((a, b) => distance(a) - distance(b));
}
