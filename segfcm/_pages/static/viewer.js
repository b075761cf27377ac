// The viewer of both pages: a picture with labels over it, which can be zoomed and panned.
//
// Each layer is a list of tiles. A tile has its corner `x`, `y` in the image, a `width` and a
// `height` in samples that lie `step` pixels apart, and a `bitmap` or one byte of `data` for each.

const MOST_ZOOM = 64;
const LABEL_OPACITY = 105;

export async function inflated(blob) {
  const stream = blob.stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// A color as one element of an ImageData that is read as 32-bit numbers.
const pixelOf = (...parts) => new Uint32Array(new Uint8Array(parts).buffer)[0];
const partsOf = (color) => [1, 3, 5].map((at) => Number.parseInt(color.slice(at, at + 2), 16));
const packed = (color, opacity) => pixelOf(...partsOf(color), opacity);

// What is certain is dimmed, and what is uncertain is lit in cyan.
const glow = (value) => pixelOf(0, value, value, 120 + value / 2);

// Color both sides of each border between values, unless a side's color is 0.
function outline(values, width, pixels, colors) {
  const mark = (one, other) => {
    pixels[one] = colors[values[one]] || pixels[one];
    pixels[other] = colors[values[other]] || pixels[other];
  };
  for (let at = width; at < values.length; at++) {
    if (values[at] !== values[at - 1] && at % width) mark(at, at - 1);
    if (values[at] !== values[at - width]) mark(at, at - width);
  }
}

export class Viewer {
  layers = { picture: [], labels: [], uncertainty: [], marks: [] };
  colors = new Map(); // for each byte of labels and marks
  overlay = "labels"; // or outlines, uncertainty, none
  tool = null; // with begin(point), extend(point), end() and cancel(); without one, a drag pans
  onMove = () => {};
  onDraw = () => {}; // gets a context in which a unit is a pixel of the image

  #shape = { width: 1, height: 1, aspect: 1 };
  #center = { x: 0, y: 0 };
  #zoom = 1;
  #isFitted = true;
  #pointers = new Map();
  #gesture = null;
  #composed = document.createElement("canvas");
  #top = document.createElement("canvas"); // for `onDraw`
  #isStale = true;
  #frame = 0;

  constructor(canvas) {
    this.canvas = canvas;
    this.#top.style.pointerEvents = "none";
    canvas.after(this.#top);
    new ResizeObserver(() => (this.#isFitted ? this.fit() : this.#moved())).observe(canvas);
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("pointerdown", (event) => this.#press(event));
    canvas.addEventListener("pointermove", (event) => this.#drag(event));
    canvas.addEventListener("pointerup", (event) => this.#lift(event));
    canvas.addEventListener("pointercancel", (event) => this.#lift(event));
  }

  // `aspect` is a pixel's height over its width, and negative if y counts upward.
  setShape({ width, height, aspect = 1 }) {
    this.#shape = { width, height, aspect };
    this.fit();
  }

  get zoom() {
    return this.#zoom;
  }

  get #fittingZoom() {
    const { width, height, aspect } = this.#shape;
    const { clientWidth, clientHeight } = this.canvas;
    return Math.min(clientWidth / width, clientHeight / height / Math.abs(aspect)) || 1;
  }

  fit() {
    this.#center = { x: this.#shape.width / 2, y: this.#shape.height / 2 };
    this.#zoom = this.#fittingZoom;
    this.#isFitted = true;
    this.#moved();
  }

  // The point `fixed` of the image keeps its place on the screen.
  zoomBy(factor, fixed = this.#center) {
    const least = Math.min(this.#fittingZoom / 2, 1);
    const most = Math.max(this.#fittingZoom, MOST_ZOOM);
    const zoom = Math.min(Math.max(this.#zoom * factor, least), most);
    const pull = 1 - this.#zoom / zoom;
    this.#zoom = zoom;
    this.#shift((fixed.x - this.#center.x) * pull, (fixed.y - this.#center.y) * pull);
  }

  // By shares of the view's width and height.
  panBy(across, down) {
    const { clientWidth, clientHeight } = this.canvas;
    const { aspect } = this.#shape;
    this.#shift((across * clientWidth) / this.#zoom, (down * clientHeight) / this.#zoom / aspect);
  }

  pointOf({ clientX, clientY }) {
    const { left, top } = this.canvas.getBoundingClientRect();
    const point = this.#toScreen.inverse().transformPoint({ x: clientX - left, y: clientY - top });
    return { x: point.x, y: point.y };
  }

  // The part of the image that is in view.
  get box() {
    const { width, height, aspect } = this.#shape;
    const across = this.canvas.clientWidth / 2 / this.#zoom;
    const down = this.canvas.clientHeight / 2 / this.#zoom / Math.abs(aspect);
    const { x, y } = this.#center;
    return {
      left: Math.max(x - across, 0),
      right: Math.min(x + across, width),
      top: Math.max(y - down, 0),
      bottom: Math.min(y + down, height),
    };
  }

  // After a layer, the colors or the overlay have changed.
  refresh() {
    this.#isStale = true;
    this.redraw();
  }

  redraw() {
    if (this.#frame) return;
    this.#frame = requestAnimationFrame(() => {
      this.#frame = 0;
      if (this.canvas.clientWidth && this.canvas.clientHeight) this.#draw();
    });
  }

  get #toScreen() {
    return new DOMMatrix()
      .translate(this.canvas.clientWidth / 2, this.canvas.clientHeight / 2)
      .scale(this.#zoom, this.#zoom * this.#shape.aspect)
      .translate(-this.#center.x, -this.#center.y);
  }

  #shift(across, down) {
    this.#center = {
      x: Math.min(Math.max(this.#center.x + across, 0), this.#shape.width),
      y: Math.min(Math.max(this.#center.y + down, 0), this.#shape.height),
    };
    this.#isFitted = false;
    this.#moved();
  }

  #moved() {
    this.refresh();
    this.onMove();
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.zoomBy(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), this.pointOf(event));
  }

  #press(event) {
    if (event.pointerType === "touch" && this.#gesture === "pen") return; // the hand that holds it
    if (this.#gesture === "tool") this.tool?.cancel(); // a second finger makes it a pinch
    if (event.pointerType === "pen") this.#pointers.clear();
    this.canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, event);
    const isPenEraser = event.button === 5;
    const draws = this.tool && this.#pointers.size === 1 && (event.button === 0 || isPenEraser);
    this.#gesture = draws ? (event.pointerType === "pen" ? "pen" : "tool") : "pan";
    if (draws) this.tool.begin(this.pointOf(event), isPenEraser);
  }

  #drag(event) {
    const last = this.#pointers.get(event.pointerId);
    if (!last) return;
    this.#pointers.set(event.pointerId, event);
    if (this.#gesture !== "pan") {
      const finer = event.getCoalescedEvents?.() ?? [];
      for (const each of finer.length ? finer : [event]) this.tool?.extend(this.pointOf(each));
      return;
    }
    const other = [...this.#pointers.values()].find((each) => each !== event);
    const [from, to] = [this.pointOf(last), this.pointOf(event)];
    const share = other ? 0.5 : 1;
    this.#shift((from.x - to.x) * share, (from.y - to.y) * share);
    if (other) {
      const apart = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY);
      const [one, two] = [this.pointOf(event), this.pointOf(other)];
      const middle = { x: (one.x + two.x) / 2, y: (one.y + two.y) / 2 };
      this.zoomBy((apart(event) || 1) / (apart(last) || 1), middle);
    }
  }

  #lift(event) {
    if (!this.#pointers.delete(event.pointerId)) return;
    if (this.#gesture !== "pan") this.tool?.end();
    if (!this.#pointers.size) this.#gesture = null;
  }

  #draw() {
    const fromImage = new DOMMatrix().scale(devicePixelRatio).multiply(this.#toScreen);
    if (this.#isStale) this.#drawLayers(fromImage);
    this.#isStale = false;
    const context = this.#cleared(this.#top);
    context.setTransform(fromImage);
    this.onDraw(context);
  }

  #cleared(canvas) {
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    return canvas.getContext("2d");
  }

  #drawLayers(fromImage) {
    const { canvas } = this;
    const context = this.#cleared(canvas);
    this.#compose(canvas.clientWidth, canvas.clientHeight);
    context.setTransform(fromImage);
    context.imageSmoothingEnabled = this.#zoom < 2;
    for (const { bitmap, x, y, step } of this.layers.picture) {
      context.drawImage(bitmap, x, y, bitmap.width * step, bitmap.height * step);
    }
    context.resetTransform();
    context.imageSmoothingEnabled = false;
    context.drawImage(this.#composed, 0, 0, canvas.width, canvas.height);
  }

  // The overlay is made in pixels of the screen, so that outlines are thin at any zoom.
  #compose(width, height) {
    const image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer);
    const table = (colorOf) => Uint32Array.from({ length: 256 }, (_, value) => colorOf(value));
    const ofClasses = (opacity) =>
      table((value) => (this.colors.has(value) ? packed(this.colors.get(value), opacity) : 0));
    const fill = (values, colors) => {
      for (let at = 0; at < values.length; at++) if (values[at]) pixels[at] = colors[values[at]];
    };
    const sampled = (name) => this.#sampled(this.layers[name], width, height);
    const solid = ofClasses(255);
    if (this.overlay === "labels") fill(sampled("labels"), ofClasses(LABEL_OPACITY));
    if (this.overlay === "outlines") outline(sampled("labels"), width, pixels, solid);
    if (this.overlay === "uncertainty") {
      pixels.fill(glow(0));
      fill(sampled("uncertainty"), table(glow));
    }
    if (this.layers.marks.length) {
      const marks = sampled("marks");
      const rim = table((value) => (value ? 0 : pixelOf(0, 0, 0, 255)));
      fill(marks, solid);
      outline(marks, width, pixels, rim);
    }
    Object.assign(this.#composed, { width, height });
    this.#composed.getContext("2d").putImageData(image, 0, 0);
  }

  // The byte of the last tile under each pixel of the screen.
  #sampled(tiles, width, height) {
    const found = new Uint8Array(width * height);
    const { a, d, e, f } = this.#toScreen.inverse();
    for (const tile of tiles) {
      const columns = Int32Array.from({ length: width }, (_, x) =>
        Math.floor((a * (x + 0.5) + e - tile.x) / tile.step),
      );
      const first = Math.max(columns.findLastIndex((column) => column < 0) + 1, 0);
      const last = columns.findLastIndex((column) => column < tile.width);
      for (let y = 0; y < height; y++) {
        const row = Math.floor((d * (y + 0.5) + f - tile.y) / tile.step);
        if (row < 0 || row >= tile.height) continue;
        const [from, to, data] = [row * tile.width, y * width, tile.data];
        for (let x = first; x <= last; x++) found[to + x] = data[from + columns[x]];
      }
    }
    return found;
  }
}

// Buttons of which one is pressed. It returns a function that presses the one with a `value`.
export function choice(container, onChoose) {
  const choose = (value) => {
    for (const button of container.querySelectorAll("button")) {
      button.ariaPressed = String(button.value === value);
    }
    onChoose(value);
  };
  container.addEventListener("click", ({ target }) => {
    const button = target.closest("button");
    if (button) choose(button.value);
  });
  return choose;
}

export const byId = (id) => document.getElementById(id);
