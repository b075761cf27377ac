// The paint page: what is in view, what the server knows, and the controls between them.
import { ClassList } from "./classes.js";
import { Drawing } from "./drawing.js";
import { handOver } from "./handover.js";
import { blocksIn, Layer, regionAround, stepFor } from "./layer.js";
import { ask, element, isServerGone, Outbox, tell } from "./link.js";
import { byId, choice, inflated, Viewer } from "./viewer.js";

const SCRIBBLES = "scribbles";
const POLL_MS = 1500;
const start = await ask("start");
const viewer = new Viewer(byId("canvas"));
const outbox = new Outbox();

let state = await ask("state"); // the server's: its revision, choices, names and marks
let shape = null; // of the image in view, once it is known
let tool = "brush";
let pointer = null; // in the image
let search = null; // for the least certain image, while it runs
let drawnScene = "";

const imageIndex = () => byId("image").selectedIndex;
const plane = () => ({ image: imageIndex(), t: +byId("t").value, z: +byId("z").value });
const isInPlane = (tile) => Object.entries(plane()).every(([key, at]) => tile[key] === at);
const using = () => state.using;
const result = () => layers.result.tiles.find(({ image }) => image === imageIndex());

// What is fetched

function regions(extra, withOverview) {
  if (!shape) return [];
  const whole = { left: 0, top: 0, right: shape.width, bottom: shape.height };
  const overview = regionAround(whole, shape, stepFor(1024 / Math.max(shape.width, shape.height)));
  const step = stepFor(viewer.zoom);
  const detail = step < overview.step ? [regionAround(viewer.box, shape, step)] : [];
  const found = withOverview || !detail.length ? [overview, ...detail] : detail;
  return found.map((region) => ({ ...plane(), ...region, ...extra }));
}

function blocks(extra) {
  if (!shape || !result() || !layers.result.isSettled) return [];
  const { box } = viewer;
  const focus = pointer ?? { x: (box.left + box.right) / 2, y: (box.top + box.bottom) / 2 };
  const model = { using: using(), version: result().version };
  return blocksIn(box, shape, stepFor(viewer.zoom), focus).map((block) => ({
    ...plane(),
    ...block,
    ...model,
    ...extra,
  }));
}

function contrast() {
  const checked = [...byId("channels").querySelectorAll(":checked")].map(({ value }) => value);
  return {
    channels: String(checked) || "0",
    black: byId("black").value,
    white: byId("white").value,
  };
}

const layer = (name, wanted, load) => new Layer(name, wanted, load, update);
const bytesFrom = (path) => async (request) => ({ data: await inflated(await ask(path, request)) });
const layers = {
  picture: layer(
    "picture",
    () => regions(contrast(), true),
    async (request) => ({ bitmap: await createImageBitmap(await ask("picture", request)) }),
  ),
  result: layer(
    "result",
    () => (shape ? [{ image: imageIndex(), using: using(), revision: state.revision }] : []),
    (request) => ask("result", request),
  ),
  labels: layer("labels", () => blocks({}), bytesFrom("labels")),
  marks: layer("marks", () => regions({ revision: state.revision }, false), bytesFrom("marks")),
  uncertainty: layer(
    "uncertainty",
    () => (viewer.overlay === "uncertainty" ? blocks({ uncertainty: 1 }) : []),
    bytesFrom("labels"),
  ),
};
const isSettled = () => Object.values(layers).every((each) => each.isSettled);

const notes = layer(
  "notes",
  () =>
    isSettled() && result()
      ? [{ image: imageIndex(), using: using(), version: result().version }]
      : [],
  (request) => ask("notes", request),
);

// The presets' pictures come last, and only while nothing else is wanted.
const thumbnails = layer(
  "thumbnails",
  () => {
    if (!shape || !isSettled() || outbox.waiting || drawing.shown.length) return [];
    const own = { image: imageIndex(), t: shape.t, z: shape.z, classes: state.classes };
    return Object.keys(start.presets).map((using, x) => ({ ...own, using, x }));
  },
  async (request) => {
    const button = byId("presets").querySelector(`[value="${request.using}"]`);
    const picture = await ask("thumbnail", request).catch((error) => {
      if (error.mayPass) throw error;
      button.title = error.message;
    });
    return { picture: picture && URL.createObjectURL(picture) };
  },
);
const allLayers = [...Object.values(layers), notes, thumbnails];

// What is shown

function update() {
  classes.show(state, result()?.revision === state.revision ? result().labels : null);
  viewer.colors = classes.colors;
  // A new stroke stays as it was drawn until its labels come, which saves a pass over the screen.
  const isHeld = drawing.shown.length && !(layers.result.isSettled && layers.labels.isSettled);
  for (const name of Object.keys(viewer.layers)) {
    if (name === "marks" && isHeld && viewer.layers.marks.every(isInPlane)) continue;
    viewer.layers[name] = layers[name].tiles
      .filter(isInPlane)
      .filter(() => name === "picture" || name === "marks" || result());
  }
  viewer.layers.picture.sort((a, b) => b.step - a.step);
  drawing.settle(Math.max(0, ...viewer.layers.marks.map(({ revision }) => revision)));
  const keys = Object.values(viewer.layers).flatMap((tiles) => tiles.map(({ key }) => key));
  const scene = String([keys, viewer.overlay, classes.labels]);
  if (scene !== drawnScene) viewer.refresh();
  drawnScene = scene;
  showResult();
  showNotes();
  showThumbnails();
  showMarkedSlices();
  showStatus();
  for (const each of allLayers) each.update();
}

function sharesInView() {
  const counts = new Uint32Array(256);
  const { left, right, top, bottom } = viewer.box;
  for (const { data, version, x, y, width, step } of viewer.layers.labels) {
    if (version !== result().version) continue;
    for (let at = 0; at < data.length; at += 7) {
      const [across, down] = [x + (at % width) * step, y + Math.floor(at / width) * step];
      if (across >= left && across < right && down >= top && down < bottom) counts[data[at]]++;
    }
  }
  const total = counts.subarray(1).reduce((sum, count) => sum + count) || 1;
  return result().labels.map((label) => (100 * counts[label]) / total);
}

function showResult() {
  const { labels = [], shares, command = "" } = result() ?? {};
  const found = shares ?? (result() ? sharesInView() : []);
  classes.showShares(new Map(labels.map((label, at) => [label, found[at]])));
  byId("partial").hidden = Boolean(shares) || !result();
  if (byId("command").textContent !== command) byId("command").textContent = command;
}

function showNotes() {
  const { reliability, reasons = [], warnings = [] } = (result() && notes.tiles[0]) ?? {};
  const lines = (texts, className) =>
    texts.map((textContent) => element("p", { textContent, className }));
  const trust = Number.isFinite(reliability)
    ? [`Reliability ${Math.floor(reliability)} of 100.`]
    : [];
  byId("notes").replaceChildren(
    ...lines(warnings, "warning"),
    ...lines([...trust, ...reasons], ""),
  );
}

function showThumbnails() {
  for (const tile of thumbnails.tiles) {
    const button = byId("presets").querySelector(`[value="${tile.using}"]`);
    const isCurrent = tile.image === imageIndex() && tile.classes === state.classes;
    if (!(isCurrent && tile.picture)) button.firstChild.removeAttribute("src");
    else if (button.firstChild.src !== tile.picture) button.firstChild.src = tile.picture;
    button.disabled = isCurrent && !tile.picture;
  }
}

const slicesApart = ([t, z]) => (t - plane().t) * shape.depth + z - plane().z;

function markedSlice(direction) {
  const beyond = shape ? state.slices?.filter((each) => direction * slicesApart(each) > 0) : [];
  return beyond?.at(direction > 0 ? 0 : -1);
}

function showMarkedSlices() {
  const slices = state.slices ?? [];
  const ticks = {
    t: slices.map(([t]) => t),
    z: slices.filter(([t]) => t === plane().t).map(([, z]) => z),
  };
  for (const [axis, values] of Object.entries(ticks)) {
    byId(`${axis}-marked`).replaceChildren(...values.map((value) => element("option", { value })));
  }
  byId("marked").hidden = !shape || shape.frames * shape.depth < 2;
  byId("marked-count").textContent = `Slices with strokes: ${slices.length}`;
  byId("back").disabled = !markedSlice(-1);
  byId("onward").disabled = !markedSlice(1);
}

function nextStep() {
  if (state.lock) return `${state.lock}.`;
  if (using() === SCRIBBLES) {
    return "All images are labelled by what your strokes teach. Draw where the labels are wrong.";
  }
  if (state.taught.length > 1) return "Each stroke corrects only its own patch. Or instead:";
  if (state.labels.length) {
    return "Each stroke corrects only its own patch. With strokes of another class too, segfcm can learn from them instead.";
  }
  return "These labels are a guess. Click a better preset below, or choose a class and draw on a patch that is wrong.";
}

function showStatus() {
  const isIdle = shape && isSettled() && !outbox.waiting;
  byId("hint").textContent = nextStep();
  byId("status").textContent = outbox.waiting ? "Saving…" : isIdle || !shape ? "" : "Working…";
  document.body.ariaBusy = String(!isIdle);
  for (const button of byId("presets").children) {
    button.ariaPressed = String(button.value === using());
    if (button.value === SCRIBBLES) button.hidden = state.taught.length < 2;
  }
  for (const [at, option] of [...byId("image").options].entries()) {
    const text = (state.marked.includes(at) ? "✎ " : "") + start.images[at];
    if (option.textContent !== text) option.textContent = text;
  }
  byId("hidden-channels").hidden = !byId("channels").querySelector("input:not(:checked)");
  for (const axis of "tz") byId(`${axis}-value`).textContent = byId(axis).value;
  byId("size-value").textContent = byId("size").value;
  byId("undo").disabled = !drawing.done.length;
  byId("redo").disabled = !drawing.undone.length;
  byId("learn").hidden = state.taught.length < 2 || using() === SCRIBBLES;
  for (const id of ["save", "copy", "write", "count"]) byId(id).disabled = !result();
}

viewer.onDraw = (context) => {
  drawing.draw(context, isInPlane, (label) => classes.colors.get(label));
  if (!pointer || tool === "move") return;
  context.beginPath();
  context.arc(pointer.x, pointer.y, byId("size").value / 2, 0, 2 * Math.PI);
  const color = tool === "eraser" ? "#fff" : classes.colors.get(classes.chosen);
  for (const [strokeStyle, width] of [
    ["#000", 3],
    [color, 1.5],
  ]) {
    Object.assign(context, { strokeStyle, lineWidth: width / viewer.zoom }).stroke();
  }
};

// What is changed

function accept(found, image) {
  if (found.revision < state.revision) return;
  tell("folder", found.notice || undefined);
  if (found.revision !== state.revision) forgetCount();
  const { lock, slices } = image === imageIndex() ? found : state;
  state = { ...found, lock, slices };
  update();
}

function forgetCount() {
  byId("counted").textContent = "";
  byId("count-command").hidden = true;
}

// A change of the classes. `onDone` gets the server's state before the page shows it.
function edit(path, change, onDone = () => {}) {
  const own = { key: crypto.randomUUID(), image: imageIndex(), layout: state.layout };
  return send(path, { ...change, ...own }, (found) => {
    if (found.canUndo) drawing.noteStep(own.key, own.image);
    onDone(found);
  });
}

async function send(path, change, onDone = () => {}) {
  const sent = outbox.send(path, change);
  showStatus();
  const found = await sent;
  if (found) onDone(found);
  byId("saved").textContent = "";
  accept(found ?? state, found && change.image);
  if (!("image" in change)) poll();
  return found;
}

async function poll() {
  const [image, wasGone] = [imageIndex(), isServerGone()];
  const found = await ask("state", { image }).catch(() => null);
  if (found && wasGone) for (const each of allLayers) each.retry();
  if (found && (wasGone || JSON.stringify(found) !== JSON.stringify(state))) accept(found, image);
}

async function open(image, place = null) {
  byId("image").selectedIndex = image;
  history.replaceState(null, "", `#${image}`);
  shape = null;
  forgetCount();
  for (const topic of ["image", ...Object.keys(layers)]) tell(topic);
  update();
  const found = await ask("image", { image }).catch((error) => tell("image", error.message));
  if (!found || image !== imageIndex()) return;
  for (const [axis, size] of Object.entries({ t: found.frames, z: found.depth })) {
    Object.assign(byId(axis), { max: size - 1, value: (place ?? found)[axis] }).parentNode.hidden =
      size < 2;
  }
  showChannels(found.channels);
  shape = found;
  viewer.setShape(shape);
  await poll();
}

function showChannels(names) {
  if (byId("channels").dataset.names === String(names)) return;
  const shown = (sessionStorage.getItem(String(names)) ?? "0,1,2").split(",").map(Number);
  const box = (value) =>
    element("input", { type: "checkbox", value, checked: shown.includes(value) });
  const boxes = names.map((name, value) => element("label", {}, box(value), name));
  byId("channels").onchange = () => sessionStorage.setItem(String(names), contrast().channels);
  byId("channels").replaceChildren(...boxes);
  byId("channels").dataset.names = String(names);
  byId("channels").hidden = names.length < 2;
}

function undo(isRedo) {
  const stroke = drawing.undo(isRedo);
  if (!stroke || isInPlane(stroke)) return;
  if (stroke.image !== imageIndex()) open(stroke.image, stroke);
  else for (const axis of "tz") byId(axis).value = stroke[axis];
}

function goToMarkedSlice(direction) {
  const found = markedSlice(direction);
  if (found) [byId("t").value, byId("z").value] = found;
  update();
}

// Among the images that have no strokes yet, if there are any. A second click ends the search at
// once, with the worst so far.
async function goToLeastCertain() {
  if (search) return endSearch();
  const every = start.images.map((_, at) => (imageIndex() + 1 + at) % start.images.length);
  const unmarked = every.filter((image) => !state.marked.includes(image));
  const images = unmarked.length ? unmarked : every;
  const own = { image: images[0], uncertainty: -1 };
  search = own;
  for (const [seen, image] of images.entries()) {
    if (search !== own) return;
    byId("least").textContent = `Looking at ${seen + 1} of ${images.length}. Stop`;
    const uncertainty = await ask("uncertainty", { image, using: using() }).catch(() => -1);
    if (uncertainty > own.uncertainty) Object.assign(own, { image, uncertainty });
  }
  if (search === own) await endSearch();
}

async function endSearch() {
  const { image } = search;
  search = null;
  byId("least").textContent = "Least certain image";
  setOverlay("uncertainty");
  await open(image);
}

// The controls

const drawing = new Drawing(
  (isEraser) => {
    tell("lock", state.lock ? `${state.lock}.` : undefined);
    if (!shape || state.lock || isServerGone()) return null;
    const label = isEraser || tool === "eraser" ? 0 : classes.chosen;
    const { layout } = state;
    return { ...plane(), label, layout, size: +byId("size").value, exact: tool === "exact" };
  },
  send,
  () => viewer.redraw(),
);
const classes = new ClassList(start.colors, send, edit, () =>
  setTool(tool === "exact" ? tool : "brush"),
);
const setTool = choice(byId("tools"), (value) => {
  tool = value;
  viewer.tool = tool === "move" ? null : drawing;
  byId("canvas").style.cursor = tool === "move" ? "" : "crosshair";
  update();
});
const setOverlay = choice(byId("overlay"), (value) => {
  viewer.overlay = value;
  update();
});
const overlays = [...byId("overlay").children].map(({ value }) => value);
const step = (by) => open((imageIndex() + by + start.images.length) % start.images.length);
const nudge = (id, by) => {
  byId(id).stepUp(by);
  update();
};
const clicks = {
  learn: () => edit("choose", { using: SCRIBBLES }),
  back: () => goToMarkedSlice(-1),
  onward: () => goToMarkedSlice(1),
  undo: () => undo(false),
  redo: () => undo(true),
  larger: () => viewer.zoomBy(1.5),
  smaller: () => viewer.zoomBy(1 / 1.5),
  fit: () => viewer.fit(),
  previous: () => step(-1),
  next: () => step(1),
  least: goToLeastCertain,
  ...handOver({
    isCurrent: () => !outbox.waiting && layers.result.isSettled,
    now: () => ({
      using: using(),
      image: imageIndex(),
      isMarked: state.marked.includes(imageIndex()),
      label: classes.chosen,
      name: classes.nameOf(classes.chosen),
    }),
  }),
};
const keys = {
  b: () => setTool("brush"),
  x: () => setTool("exact"),
  e: () => setTool("eraser"),
  m: () => setTool("move"),
  o: () => setOverlay(overlays[(overlays.indexOf(viewer.overlay) + 1) % overlays.length]),
  f: clicks.fit,
  "+": clicks.larger,
  "-": clicks.smaller,
  "<": clicks.back,
  ">": clicks.onward,
  "[": () => nudge("size", -1),
  "]": () => nudge("size", 1),
  ",": () => nudge(shape?.depth > 1 ? "z" : "t", -1),
  ".": () => nudge(shape?.depth > 1 ? "z" : "t", 1),
};
const arrows = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const keysWithControl = { z: ({ shiftKey }) => undo(shiftKey), y: clicks.redo, s: clicks.save };

function pressKey(event) {
  if (event.target.type === "text") return;
  if (event.key in arrows && !event.target.matches("input, select")) {
    event.preventDefault();
    return viewer.panBy(...arrows[event.key].map((sign) => sign / 10));
  }
  const hasControl = (event.ctrlKey || event.metaKey) && !event.altKey;
  const label = !hasControl && classes.labels[event.key - 1];
  const action = label
    ? () => classes.choose(label)
    : (hasControl ? keysWithControl : keys)[event.key.toLowerCase()];
  if (!action) return;
  event.preventDefault();
  action(event);
}

function presetButton([value, title]) {
  const picture = value === SCRIBBLES ? element("b", {}, "✎") : element("img", { alt: "" });
  const onclick = () => edit("choose", { using: value });
  return element(
    "button",
    { value, title, onclick },
    picture,
    value === SCRIBBLES ? "your strokes" : value,
  );
}

function followPointer(event) {
  pointer =
    event.type === "pointerleave" || event.pointerType === "touch" ? null : viewer.pointOf(event);
  byId("place").textContent = pointer
    ? `x ${Math.floor(pointer.x)}, y ${Math.floor(pointer.y)}`
    : "";
  viewer.redraw();
}

byId("presets").append(
  ...Object.entries({ [SCRIBBLES]: "what they teach", ...start.presets }).map(presetButton),
);
byId("image").append(...start.images.map(() => element("option")));
for (const id of ["previous", "next", "least"]) byId(id).hidden = start.images.length < 2;
for (const [id, action] of Object.entries(clicks)) byId(id).addEventListener("click", action);
for (const id of ["size", "t", "z", "black", "white", "channels"])
  byId(id).addEventListener("input", update);
for (const type of ["pointermove", "pointerleave"])
  byId("canvas").addEventListener(type, followPointer);
byId("canvas").addEventListener("pointerdown", () => byId("canvas").focus({ focusVisible: false }));
for (const id of ["black", "white"]) {
  byId(id).value = sessionStorage.getItem(id) ?? byId(id).value;
  byId(id).addEventListener("input", () => sessionStorage.setItem(id, byId(id).value));
}
byId("where").textContent = `Run it in ${start.folder}, or:`;
byId("image").addEventListener("change", () => open(imageIndex()));
document.addEventListener("keydown", pressKey);
window.addEventListener("beforeunload", (event) => outbox.waiting && event.preventDefault());
tell("folder", state.notice || undefined);
viewer.onMove = update;
setTool("brush");
setOverlay("labels");
setInterval(poll, POLL_MS);
await open(Number(location.hash.slice(1)) in start.images ? Number(location.hash.slice(1)) : 0);
