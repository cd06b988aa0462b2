"use strict";
// Sorts, searches and pages the table of assets. A browser lays out only the rows that are shown.
(() => {
  const byId = (id) => document.getElementById(id);
  const table = byId("listing");
  const headings = [...table.tHead.rows[0].cells];
  const firstRows = Number(table.dataset.firstRows);
  const collator = new Intl.Collator("en", { numeric: true });
  const isText = headings.map((heading) => !heading.classList.contains("number"));
  const original = [...table.tBodies[0].rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent);
    const words = cells.filter((_, column) => isText[column]).join("\n").toLowerCase();
    return { element, cells, words, tags: (element.dataset.tags || "").split(" ") };
  });
  let sorted = original;
  let limit = firstRows;

  // Null, which goes last in either direction, for an empty cell or a loss in a unit of its own.
  function sortKey({ cells, tags }, column) {
    const text = cells[column];
    if (headings[column].classList.contains("loss") && tags.includes("own-unit")) return null;
    if (isText[column]) return text || null;
    const number = parseFloat(text.replace("−", "-").replace(/^<.*/, "0").replace(/,/g, ""));
    return Number.isNaN(number) ? null : number;
  }

  function sortBy(column) {
    const before = headings[column].getAttribute("aria-sort");
    const ascending = before ? before === "descending" : isText[column];
    const compare = isText[column] ? collator.compare : (a, b) => a - b;
    headings.forEach((heading) => heading.removeAttribute("aria-sort"));
    headings[column].setAttribute("aria-sort", ascending ? "ascending" : "descending");
    sorted = original
      .map((row) => [sortKey(row, column), row])
      .sort(([a], [b]) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return ascending ? compare(a, b) : compare(b, a);
      })
      .map(([, row]) => row);
    show(firstRows);
  }

  function show(rows) {
    limit = rows;
    const query = byId("search").value.trim().toLowerCase();
    const terms = query.split(/\s+/);
    const tag = byId("filter").value;
    const found = sorted.filter(
      (row) => (!tag || row.tags.includes(tag)) && terms.every((term) => row.words.includes(term)),
    );
    // The ticker A must not drown among all the names that have an a in them.
    const isExact = (row) => row.cells[0].toLowerCase() === query;
    const shown = [...found.filter(isExact), ...found.filter((row) => !isExact(row))];
    const elements = shown.slice(0, limit).map((row) => row.element);
    const visible = new Set(elements);
    for (const { element } of original) {
      if (element.hidden === visible.has(element)) element.hidden = !element.hidden;
    }
    table.tBodies[0].prepend(...elements);
    const [some, all] = [elements.length, found.length].map((n) => n.toLocaleString("en"));
    byId("count").textContent = found.length ? `Showing ${some} of ${all}` : "Nothing matches";
    byId("more").hidden = found.length <= limit;
  }

  headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(column)));
  byId("search").addEventListener("input", () => show(firstRows));
  byId("filter").addEventListener("change", () => show(firstRows));
  byId("more").addEventListener("click", () => show(limit * 4));
  show(firstRows);
})();
