// Sorts, searches, pages and downloads a table. A browser lays out only the rows that are shown.
const grouped = (number) => number.toLocaleString("en");

function makeListing(root) {
  const part = (selector) => root.querySelector(selector);
  const [table, search, filter] = ["table", "input", "select"].map(part);
  const headings = [...table.tHead.rows[0].cells];
  const firstRows = Number(root.dataset.firstRows);
  const collator = new Intl.Collator("en", { numeric: true });
  const isText = headings.map((heading) => !heading.classList.contains("number"));
  const wordsOf = (text) => text.toLowerCase().split(/[\s,;:()]+/).filter(Boolean);
  const original = [...table.tBodies[0].rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent);
    const within = (kind) =>
      wordsOf(cells.filter((_, column) => headings[column].classList.contains(kind)).join(" "));
    const tags = (element.dataset.tags || "").split(" ");
    const name = cells[0].toLowerCase();
    const labels = within("word").flatMap((word) => [word, ...word.split(/[<>/-]/)]);
    return { element, cells, tags, name, labels, prose: within("sentence") };
  });
  const names = new Set(original.map((row) => row.name));
  let [sorted, found, mostShown, order] = [original, original, firstRows, root.dataset.order];

  // Null goes last in either direction: an empty cell, a loss in a unit of its own, a thin rate.
  function sortKey({ element, cells, tags }, column) {
    const text = cells[column];
    if (headings[column].classList.contains("loss") && tags.includes("own-unit")) return null;
    if (element.cells[column].querySelector(".unranked")) return null;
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
    const ways = isText[column] ? ["descending", "ascending"] : ["highest first", "lowest first"];
    order = `Sorted by ${headings[column].textContent}, ${ways[Number(ascending)]}`;
    sorted = original
      .map((row) => [sortKey(row, column), row])
      .sort(([a], [b]) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return ascending ? compare(a, b) : compare(b, a);
      })
      .map(([, row]) => row);
    show(firstRows);
  }

  // Any part of a name, the start of a label's word, or a whole word of a note: END is not "ended".
  const matches = (row, term) =>
    row.name.includes(term) ||
    row.labels.some((word) => word.startsWith(term)) ||
    row.prose.includes(term);

  // Words narrow a search, but names widen it: "AAPL MSFT split" is the splits of either.
  function lookUp(phrase, unknown) {
    const terms = wordsOf(phrase);
    const named = terms.filter((term) => names.has(term));
    const withAll = original.filter((row) => terms.every((term) => matches(row, term)));
    if (terms.length === 1 || names.has(phrase) || !named.length) {
      if (!withAll.length) unknown.push(phrase);
      return withAll;
    }
    const others = terms.filter((term) => !names.has(term));
    const isWord = (term) => original.some((row) => matches({ ...row, name: "" }, term));
    const words = others.filter(isWord);
    unknown.push(...others.filter((term) => !words.includes(term)));
    const ofNames = original.filter(
      (row) => named.includes(row.name) && words.every((term) => matches(row, term)),
    );
    return ofNames.length ? ofNames : withAll;
  }

  function searched(query, unknown) {
    const phrases = names.has(query) ? [query] : query.split(/[,;]/).map((each) => each.trim());
    const exactly = (phrase) => phrases.length > 1 && names.has(phrase);
    const rowsOf = (phrase) =>
      exactly(phrase) ? original.filter((row) => row.name === phrase) : lookUp(phrase, unknown);
    return new Set(phrases.filter(Boolean).flatMap(rowsOf));
  }

  function show(rows) {
    mostShown = rows;
    const [typed, tag, unknown] = [search.value.trim(), filter.value, []];
    const query = typed.toLowerCase();
    const wanted = query && searched(query, unknown);
    const kept = sorted.filter((row) => (!tag || row.tags.includes(tag)) && (!query || wanted.has(row)));
    // The ticker A must not drown among all the names that have an a in them.
    found = [...kept.filter((row) => row.name === query), ...kept.filter((row) => row.name !== query)];
    const elements = found.slice(0, mostShown).map((row) => row.element);
    const visible = new Set(elements);
    for (const { element } of original) {
      if (element.hidden === visible.has(element)) element.hidden = !element.hidden;
    }
    table.tBodies[0].prepend(...elements);
    part(".caption").textContent = [
      found.length ? `Showing ${grouped(elements.length)} of ${grouped(found.length)}` : "Nothing matches",
      tag && `Filter: ${filter.selectedOptions[0].text}`,
      typed && `Search: “${typed}”`,
      found.length && unknown.length && `Not found: ${unknown.join(", ")}`,
      found.length && order,
    ].filter(Boolean).join(". ") + ".";
    part(".show-more").hidden = found.length <= mostShown;
  }

  // As in the package's own files, an apostrophe keeps a spreadsheet from running a name.
  const asText = (text) => `"${text.replace(/^(?='*(\s*[=+\-@＝＋－＠]|[\t\r\n]))/, "'").replace(/"/g, '""')}"`;
  const asNumber = (text) => text.replace("−", "-").replace(/^[+–]|,/g, "");

  function download() {
    const lines = found.map((row) => row.cells.map((text, at) => (isText[at] ? asText : asNumber)(text)));
    const rows = [headings.map((heading) => asText(heading.textContent)), ...lines];
    const text = "\ufeff" + rows.map((cells) => cells.join(",") + "\r\n").join("");
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    link.download = part(".download").dataset.file;
    link.click();
  }

  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => sortBy(column));
    heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(column));
  });
  search.addEventListener("input", () => show(firstRows));
  filter.addEventListener("change", () => show(firstRows));
  part(".show-more").addEventListener("click", () => show(mostShown * 4));
  part(".download").addEventListener("click", download);
  show(firstRows);
}

document.querySelectorAll(".listing").forEach(makeListing);
