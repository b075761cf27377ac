// The report page: sorting, filtering, and a large view of each row's picture.
import { byId, choice, inflated, Viewer } from "./viewer.js";

const body = document.querySelector("tbody");
const heads = [...document.querySelectorAll("th")];
const natural = new Intl.Collator(undefined, { numeric: true }).compare;
const nameOf = (row) => row.querySelector(".name");

// Empty cells come last.
function sortBy(head) {
  const sign = head.ariaSort === "ascending" ? -1 : 1;
  for (const other of heads) other.removeAttribute("aria-sort");
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[head.cellIndex];
    const text = (nameOf(cell) ?? cell).textContent;
    return { row, text, number: Number.parseFloat(cell.dataset.order) };
  });
  rows.sort((a, b) => !a.text - !b.text || sign * (a.number - b.number || natural(a.text, b.text)));
  body.replaceChildren(...rows.map(({ row }) => row));
  if (byId("filters").getBoundingClientRect().top < 0) byId("filters").scrollIntoView();
}

function filter() {
  const [name, state] = [byId("name").value.toLowerCase(), byId("state").value];
  const rows = [...body.rows];
  for (const row of rows) {
    const hasName = nameOf(row).textContent.toLowerCase().includes(name);
    row.hidden = !hasName || (state !== "" && row.dataset.state !== state);
  }
  const shown = rows.filter((row) => !row.hidden).length;
  byId("count").textContent =
    shown < rows.length ? `Filtered: only ${shown} of ${rows.length} inputs are shown.` : "";
}

const viewer = new Viewer(byId("canvas"));
const overlays = ["labels", "outlines", "none"];
const colors = new Map(
  [...byId("legend").children].map(({ dataset }) => [+dataset.label, dataset.color]),
);
const setOverlay = choice(byId("overlay"), (value) => {
  viewer.overlay = value;
  viewer.refresh();
});
const ROOM_FOR_NUMBER = 900; // pixels of the screen that an object needs to show its number
let numbers = [];
let current = null; // the button of the picture that is enlarged

async function enlarge(button) {
  current = button;
  const [width, height] = JSON.parse(button.dataset.size);
  const deflated = Uint8Array.from(atob(button.dataset.labels), (char) => char.charCodeAt(0));
  const bitmap = Object.assign(new Image(), { src: button.firstChild.src });
  const [data] = await Promise.all([inflated(new Blob([deflated])), bitmap.decode()]);
  if (current !== button) return;
  const row = button.closest("tr");
  const copies = (...parts) => parts.filter(Boolean).map((part) => part.cloneNode(true));
  const [legend] = copies(byId("legend"));
  legend.removeAttribute("id");
  byId("title").replaceChildren(
    ...copies(row.querySelector("b"), nameOf(row), row.querySelector("small")),
  );
  byId("about").replaceChildren(legend, ...copies(row.querySelector(".notes")));
  if (!byId("large").open) byId("large").showModal();
  const tile = { x: 0, y: 0, step: 1, width, height, bitmap, data };
  Object.assign(viewer.layers, { picture: [tile], labels: [tile] });
  const labels = JSON.parse(button.dataset.values);
  viewer.colors = new Map(labels.map((label, at) => [at + 1, colors.get(label) ?? "#808080"]));
  numbers = JSON.parse(button.dataset.numbers);
  viewer.setShape(tile);
}

function drawNumbers(context) {
  const { left, right, top, bottom } = viewer.box;
  const seen = numbers.filter(([, x, y]) => x >= left && x <= right && y >= top && y <= bottom);
  const room = (right - left) * (bottom - top) * viewer.zoom ** 2;
  if (viewer.overlay === "none" || seen.length * ROOM_FOR_NUMBER > room) return;
  context.font = `${12 / viewer.zoom}px sans-serif`;
  context.textAlign = "center";
  context.textBaseline = "middle";
  context.lineWidth = 3 / viewer.zoom;
  context.fillStyle = "white";
  for (const [number, x, y] of seen) {
    context.strokeText(number, x + 0.5, y + 0.5);
    context.fillText(number, x + 0.5, y + 0.5);
  }
}

function showPlot() {
  for (const [at, figure] of document.querySelectorAll("#plots figure").entries()) {
    figure.hidden = at !== byId("plotted").selectedIndex;
  }
}

function step(by) {
  const buttons = [...body.querySelectorAll("tr:not([hidden]) .picture")];
  const next = buttons[buttons.indexOf(current) + by];
  if (next) enlarge(next);
}

function cycleOverlay(by) {
  setOverlay(overlays.at((overlays.indexOf(viewer.overlay) + by) % overlays.length));
}

const keys = {
  ArrowLeft: () => step(-1),
  ArrowRight: () => step(1),
  ArrowUp: () => cycleOverlay(-1),
  ArrowDown: () => cycleOverlay(1),
  "+": () => viewer.zoomBy(1.5),
  "-": () => viewer.zoomBy(1 / 1.5),
  f: () => viewer.fit(),
};

setOverlay("outlines");
viewer.onDraw = drawNumbers;
byId("plots").addEventListener("change", showPlot);
for (const head of heads) head.addEventListener("click", () => sortBy(head));
byId("filters").addEventListener("input", filter);
byId("filters").addEventListener("change", filter);
byId("previous").addEventListener("click", keys.ArrowLeft);
byId("next").addEventListener("click", keys.ArrowRight);
byId("larger").addEventListener("click", keys["+"]);
byId("smaller").addEventListener("click", keys["-"]);
byId("fit").addEventListener("click", keys.f);
// A browser restores the filters' fields after this event.
window.addEventListener("pageshow", () => setTimeout(filter));
window.addEventListener("pageshow", () => setTimeout(showPlot));
window.addEventListener("beforeprint", () => byId("large").close());
byId("close").addEventListener("click", () => byId("large").close());
byId("large").addEventListener("close", () => current.focus());
body.addEventListener("click", ({ target }) => {
  const button = target.closest(".picture");
  if (button) enlarge(button);
});
document.addEventListener("keydown", (event) => {
  if (!byId("large").open || !keys[event.key] || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  keys[event.key]();
});
