// The brush and the eraser, and this tab's own history. Drawing never waits for the server.

const MOST_POINTS = 20000; // a longer stroke goes on as another, to fit in a request

export class Drawing {
  done = [];
  undone = [];
  shown = []; // strokes that the marks from the server do not hold yet
  #stroke = null;

  // `brush(isEraser)` gives a stroke's image, t, z, label, size and layout; or null, if none may be.
  // `send(path, change)` resolves to the server's state, or to null.
  constructor(brush, send, onChange) {
    Object.assign(this, { brush, send, onChange });
  }

  begin(point, isEraser) {
    const brush = this.brush(isEraser);
    if (!brush) return;
    this.#stroke = { ...brush, key: crypto.randomUUID(), points: [] };
    this.shown.push(this.#stroke);
    this.extend(point);
  }

  extend(point) {
    if (!this.#stroke) return;
    const { points, label } = this.#stroke;
    const pixel = [Math.floor(point.x), Math.floor(point.y)];
    if (String(pixel) !== String(points.at(-1))) points.push(pixel);
    this.onChange();
    if (points.length < MOST_POINTS) return;
    this.end();
    this.begin(point, label === 0);
  }

  cancel() {
    this.shown = this.shown.filter((each) => each !== this.#stroke);
    this.#stroke = null;
    this.onChange();
  }

  async end() {
    const stroke = this.#stroke;
    if (!stroke) return;
    this.#stroke = null;
    this.done.push(stroke);
    this.undone = [];
    const state = await this.send("stroke", stroke);
    stroke.savedIn = state?.revision ?? 0;
    if (!state) this.done = this.done.filter((each) => each !== stroke);
    this.settle(0);
  }

  // A change of the classes is undone like a stroke.
  noteStep(key, image) {
    this.done.push({ key, image, ofClasses: true });
    this.undone = [];
  }

  // It returns the stroke, so that the page can go to it.
  undo(isRedo) {
    const [from, to] = isRedo ? [this.undone, this.done] : [this.done, this.undone];
    const stroke = from.pop();
    if (!stroke) return null;
    to.push(stroke);
    const { image, key, ofClasses } = stroke;
    this.send("undo", { image, key, ofClasses, undone: !isRedo });
    return ofClasses ? null : stroke;
  }

  // The marks of this revision are on the screen.
  settle(revision) {
    this.shown = this.shown.filter(({ savedIn }) => !(savedIn <= revision));
    this.onChange();
  }

  draw(context, isInPlane, colorOf) {
    Object.assign(context, { lineCap: "round", lineJoin: "round" });
    for (const { points, size, label } of this.shown.filter(isInPlane)) {
      const middle = size % 2 ? 0.5 : 1;
      Object.assign(context, {
        lineWidth: size,
        strokeStyle: label ? colorOf(label) : "#ffffff90",
      });
      context.beginPath();
      context.moveTo(points[0][0] + middle + 0.01, points[0][1] + middle);
      for (const [x, y] of points) context.lineTo(x + middle, y + middle);
      context.stroke();
    }
  }
}
