// Sorts, searches, pages and downloads a table. Only the rows that are shown are in the document.
// A row has `tags` for the filter, and `cells`. A cell has a `text`, and may have a `tone`, a `link`,
// and the `value` that a text such as "<0.001" stands for.
const byId = (id) => document.getElementById(id);
const grouped = new Intl.NumberFormat("en").format;
const wordsOf = (text) => text.toLowerCase().split(/[\s,;:()]+/).filter(Boolean);

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

function rowsIn(table) {
  return [...table.tBodies[0].rows].map((row) => ({
    element: row,
    tags: (row.dataset.tags || "").split(" "),
    cells: [...row.cells].map(({ textContent, dataset, firstElementChild }) => (
      { text: textContent, value: dataset.value, tone: firstElementChild?.className }
    )),
  }));
}

// A cell's number, with per cent as a fraction. It is NaN if there is none.
function numberIn({ text, value }) {
  const digits = text.replace("−", "-").replaceAll(",", "").replace("%", "e-2");
  return parseFloat(value ?? digits);
}

// As in the package's own files, an apostrophe keeps a spreadsheet from running a name.
function csvField(value) {
  if (typeof value === "number") return Number.isFinite(value) ? value : "";
  return `"${value.replace(/^(?='*(\s*[=+\-@＝＋－＠]|[\t\r\n]))/, "'").replaceAll('"', '""')}"`;
}

// Returns a function that shows other rows, under the headings that the table then has.
function makeListing(root) {
  const part = (selector) => root.querySelector(selector);
  const [table, search, filter] = ["table", "input", "select"].map(part);
  const firstRows = Number(root.dataset.firstRows);
  const collator = new Intl.Collator("en", { numeric: true });
  let headings, isText, original, names, sorted, found, mostShown, order;

  function load(rows) {
    headings = [...table.tHead.rows[0].cells];
    isText = headings.map((heading) => !heading.classList.contains("number"));
    const meanings = new Map([...filter.options].slice(1).map(({ value, text }) => [value, text.replace(/\(.*/, "")]));
    // On a page that has no limits, "breach" can only mean an exception.
    if (meanings.has("breach") && !byId("limits")) meanings.set("breach", `${meanings.get("breach")} breach`);
    for (const row of rows) {
      const within = (kind) =>
        row.cells.filter((_, column) => headings[column].classList.contains(kind)).map((cell) => cell.text);
      row.name = row.cells[0].text.toLowerCase();
      row.labels = wordsOf(within("word").join(" ")).flatMap((word) => [word, ...word.split(/[<>/-]/)]);
      row.prose = wordsOf([...within("sentence"), ...row.tags.map((tag) => meanings.get(tag))].join(" "));
    }
    [original, sorted, order] = [rows, rows, root.dataset.order];
    names = new Set(rows.map((row) => row.name));
    show(firstRows);
  }

  function drawn(row) {
    if (row.element) return Object.assign(row.element, { hidden: false });
    row.element = element("tr");
    row.cells.forEach(({ text, tone, link }, column) => {
      const cell = element(column ? "td" : "th", "", isText[column] ? { className: headings[column].className } : {});
      cell.append(link ? element("a", text, { href: link }) : tone ? element("span", text, { className: tone }) : text);
      row.element.append(cell);
    });
    return row.element;
  }

  // Null goes last in either direction: an empty cell, a loss in a unit of its own, a thin rate.
  function sortKey({ cells, tags }, column) {
    if (headings[column].classList.contains("loss") && tags.includes("own-unit")) return null;
    if (cells[column].tone === "unranked") return null;
    if (isText[column]) return cells[column].text || null;
    const number = numberIn(cells[column]);
    return Number.isNaN(number) ? null : number;
  }

  function sortBy(heading) {
    if (!heading) return;
    const [column, before] = [heading.cellIndex, heading.getAttribute("aria-sort")];
    const ascending = before ? before === "descending" : isText[column];
    const compare = isText[column] ? collator.compare : (a, b) => a - b;
    headings.forEach((each) => each.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    const ways = isText[column] ? ["descending", "ascending"] : ["highest first", "lowest first"];
    order = `Sorted by ${heading.textContent}, ${ways[Number(ascending)]}`;
    sorted = original
      .map((row) => [sortKey(row, column), row])
      .sort(([a], [b]) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return ascending ? compare(a, b) : compare(b, a);
      })
      .map(([, row]) => row);
    show(firstRows);
  }

  // Any part of a name, the start of a label's word, or a word of a note. A term as short as a ticker
  // must be the whole word, since END is not "ended"; a longer one is a stem, so "proxy" is "proxied".
  function matches(row, term) {
    const stem = term.length > 4 && term.replace(/(i?e[ds]|[sy])$/, "");
    return (
      row.name.includes(term) ||
      row.labels.some((word) => word.startsWith(term)) ||
      row.prose.some((word) => (stem ? word.startsWith(stem) : word === term))
    );
  }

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
    const shown = found.slice(0, mostShown);
    table.tBodies[0].replaceChildren(...shown.map(drawn));
    part(".caption").textContent = [
      found.length ? `Showing ${grouped(shown.length)} of ${grouped(found.length)}` : "Nothing matches",
      tag && `Filter: ${filter.selectedOptions[0].text}`,
      typed && `Search: “${typed}”`,
      found.length && unknown.length && `Not found: ${unknown.join(", ")}`,
      found.length && order,
    ].filter(Boolean).join(". ") + ".";
    fitSentences(root);
    part(".show-more").hidden = found.length <= mostShown;
  }

  // Every row ends with what the figures are of, so that files of several days can be joined.
  function download() {
    const about = JSON.parse(root.dataset.about);
    const titles = [...headings.map((heading) => heading.textContent), ...Object.keys(about)];
    const rows = found.map(({ cells }) =>
      [...cells.map((cell, column) => (isText[column] ? cell.text : numberIn(cell))), ...Object.values(about)]);
    const text = "\ufeff" + [titles, ...rows].map((row) => row.map(csvField).join(",") + "\r\n").join("");
    const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    element("a", "", { href, download: `${root.dataset.file.replace(/[^\p{L}\p{N}]+/gu, "-")}.csv` }).click();
  }

  table.tHead.addEventListener("click", ({ target }) => sortBy(target.closest("th")));
  table.tHead.addEventListener("keydown", ({ key, target }) => key === "Enter" && sortBy(target));
  search.addEventListener("input", () => show(firstRows));
  filter.addEventListener("change", () => show(firstRows));
  part(".show-more").addEventListener("click", () => show(mostShown * 4));
  part(".download").addEventListener("click", download);
  load(rowsIn(table));
  return load;
}

// Puts a table's sentences under their rows, if beside them they would be cut off.
function fitSentences(within = document) {
  const tables = [...within.querySelectorAll("table:has(th.sentence)")];
  tables.forEach((table) => table.classList.remove("lined"));
  const tooWide = tables.filter((table) => table.offsetWidth > table.parentNode.clientWidth);
  tooWide.forEach((table) => table.classList.add("lined"));
}

document.querySelectorAll("#listing, #findings").forEach(makeListing);
fitSentences();
addEventListener("resize", () => fitSentences());
