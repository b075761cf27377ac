// Sort the table by the heading that is clicked. Empty cells come last.
const body = document.querySelector("tbody");
const heads = [...document.querySelectorAll("th")];
const natural = new Intl.Collator(undefined, { numeric: true }).compare;

heads.forEach((head, column) => head.addEventListener("click", () => {
  const sign = head.ariaSort === "ascending" ? -1 : 1;
  heads.forEach((other) => other.removeAttribute("aria-sort"));
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[column];
    return { row, text: cell.textContent, number: parseFloat(cell.dataset.order) };
  });
  rows.sort((a, b) => !a.text - !b.text || sign * (a.number - b.number || natural(a.text, b.text)));
  body.replaceChildren(...rows.map(({ row }) => row));
}));
