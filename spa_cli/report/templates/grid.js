"use strict";

// Sorts and searches each table's rows as data, and shows one page of them. Cells are set as text.
function activate(grid) {
  const rows = JSON.parse(grid.querySelector("script").textContent);
  const pageSize = Number(grid.dataset.pageSize);
  const headers = [...grid.querySelectorAll("th")];
  const numeric = headers.map((header) => header.classList.contains("number"));
  const [search, previous, next] = grid.querySelectorAll(".controls input, .controls button");
  const words = rows.map((row) => row.filter((_, at) => !numeric[at]).join("\t").toLowerCase());
  const everyRow = [...rows.keys()];
  let order = everyRow;
  let found = order;
  let first = 0;

  function show(from) {
    first = from;
    const lines = found.slice(first, first + pageSize).map((place) => {
      const line = document.createElement("tr");
      rows[place].forEach((text, at) => {
        const cell = line.insertCell();
        cell.textContent = text;
        cell.className = headers[at].className;
        if (!numeric[at]) cell.title = text;
      });
      return line;
    });
    grid.querySelector("tbody").replaceChildren(...lines);
    const [start, end, total] = [first + 1, first + lines.length, found.length].map((count) =>
      count.toLocaleString("en"));
    grid.querySelector("output").value = found.length ? `${start}–${end} of ${total}` : "No match";
    previous.disabled = first === 0;
    next.disabled = first + pageSize >= found.length;
  }

  function filter() {
    const terms = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    found = order.filter((place) => terms.every((term) => words[place].includes(term)));
    show(0);
  }

  // Absent numbers go last either way. Ties keep the table's order, which has all the digits.
  function comparison(at, way) {
    if (!numeric[at]) {
      const { compare } = new Intl.Collator("en", { numeric: true });
      return (one, other) => way * compare(rows[one][at], rows[other][at]);
    }
    const keys = rows.map((row) => parseFloat(row[at].replace("−", "-").replace(/[^\d.e-]/g, "")));
    return (one, other) => isNaN(keys[one]) - isNaN(keys[other]) || way * (keys[one] - keys[other]);
  }

  headers.forEach((header, at) => header.addEventListener("click", () => {
    const ascending = header.getAttribute("aria-sort") !== "ascending";
    headers.forEach((each) => each.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    order = [...everyRow].sort(comparison(at, ascending ? 1 : -1));
    filter();
  }));
  search.addEventListener("input", filter);
  previous.addEventListener("click", () => show(first - pageSize));
  next.addEventListener("click", () => show(first + pageSize));
  grid.querySelector(".controls").hidden = rows.length < 6;
  filter();
}

document.querySelectorAll(".grid").forEach(activate);
