"use strict";
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

function sortBy(table, header) {
  const named = header.classList.contains("t");
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const keyed = Array.from(table.tBodies[0].rows, (row) => {
    const cell = row.cells[header.cellIndex];
    const text = cell.dataset.order ?? cell.textContent;
    return { row, text, value: parseFloat(text) };
  });
  // Empty cells come last in either direction. Text decides between angles of equal degrees.
  keyed.sort((a, b) => (a.text === "") - (b.text === "")
    || sign * ((named ? 0 : a.value - b.value) || byName(a.text, b.text)));
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const body = table.tBodies[0];
  body.replaceChildren();
  for (const { row } of keyed) body.append(row);
}

function addFilter(table) {
  const input = Object.assign(document.createElement("input"), {
    type: "search", placeholder: "Filter by name", ariaLabel: "Filter by name",
  });
  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/);
    for (const row of table.tBodies[0].rows) {
      const names = Array.from(row.querySelectorAll(".t"), (cell) => cell.textContent);
      const text = names.join(" ").toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
    }
  });
  table.parentNode.before(input);
}

for (const table of document.querySelectorAll("table")) {
  for (const header of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...header.childNodes);
    header.append(button);
    header.addEventListener("click", () => sortBy(table, header));
  }
  if (table.tBodies[0].rows.length > 20 && table.querySelector(".t")) addFilter(table);
}
