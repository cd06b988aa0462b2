// The chart of any asset and the list of any day, and the addresses that lead to them.
const byId = (id) => document.getElementById(id);
const labels = JSON.parse(byId("labels").textContent);
const { date: dates, judged, hit, watched, jumped } = labels.days;
const YEAR = 250;
const AROUND_A_DAY = 60;

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

const address = (parts) =>
  "#" + Object.entries(parts).map(([key, value]) => `${key}=${encodeURIComponent(value)}`).join("&");
const fixed = (value, decimals) =>
  Math.abs(value).toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
const percent = (value, decimals) => `${fixed(100 * value, Math.max(decimals - 2, 0))}%`;
const sign = (value, plus = "+") => (value < 0 ? "−" : value > 0 ? plus : "");
const unitOf = (asset) => labels.units[labels.unitOf[asset]];
const eventsOf = (flags) =>
  [[BREACH, "breach"], [JUMP, "jump"], [ANNOUNCED, "announcement"]]
    .filter(([flag]) => flags & flag).map(([, name]) => name).join(", ");

function figure(held, asset, value, plus) {
  if (Number.isNaN(value)) return "–";
  const { isShare, label } = unitOf(asset);
  return `${sign(value, plus)}${(isShare ? percent : fixed)(value, held.decimals[asset])} ${label}`.trim();
}

function assetSubject(held, asset) {
  const cells = held.ofAsset(asset);
  const days = Object.keys(cells).map(Number);
  const describe = (day) => {
    const cell = cells[day];
    const link = element("a", dates[day], { href: address({ day: dates[day] }) });
    const events = cell ? eventsOf(cell.flags) : "";
    const badge = events ? [" · ", element("span", events, { className: cell.flags & BREACH ? "bad" : "warn" })] : [];
    if (cell?.flags & (HAS_GAIN | HAS_VAR)) {
      const [gain, valueAtRisk] = [figure(held, asset, cell.gain), figure(held, asset, cell.valueAtRisk, "")];
      return [link, ` · ${labels.gain} ${gain} · that day's ${labels.valueAtRisk} ${valueAtRisk}`, ...badge];
    }
    return [link, day < held.figuresFrom ? " · this page holds no figures for that day" : ` · ${labels.noGain}`, ...badge];
  };
  return {
    first: days[0] ?? held.firstDay,
    last: days.at(-1) ?? dates.length - 1,
    extent: (day) => (cells[day] ? [cells[day].gain, -cells[day].valueAtRisk] : []),
    tick: (value, decimals) =>
      sign(value, "") + (unitOf(asset).isShare ? percent(value, decimals) : fixed(value, Math.max(decimals, 0))),
    paint: (pen, frame) => paintAsset(cells, pen, frame),
    describe,
  };
}

function paintAsset(cells, pen, { from, to, step, x, y }) {
  const [width, radius] = [Math.max(0.7, Math.min(0.7 * step, 9)), step < 1 ? 2.6 : 4];
  const shown = cells.slice(from, to + 1);
  shown.forEach(({ gain, flags }, at) => {
    pen.fillStyle = flags & BREACH ? COLORS.breach : COLORS.gain;
    pen.fillRect(x(from + at) - width / 2, y(0), width, y(gain) - y(0));
  });
  pen.beginPath();
  shown.forEach(({ valueAtRisk }, at) => {
    // A VaR holds for its whole day, and the line breaks where there is none.
    pen[shown[at - 1]?.flags & HAS_VAR ? "lineTo" : "moveTo"](x(from + at - 0.5), y(-valueAtRisk));
    pen.lineTo(x(from + at + 0.5), y(-valueAtRisk));
  });
  Object.assign(pen, { strokeStyle: COLORS.valueAtRisk, lineWidth: step < 1 ? 0.9 : 1.4, lineJoin: "round" });
  pen.stroke();
  Object.assign(pen, { strokeStyle: COLORS.jump, fillStyle: COLORS.breach, lineWidth: 1.2 });
  shown.forEach(({ gain, flags }, at) => {
    const [across, down] = [x(from + at), y(gain || 0)];
    if (flags & BREACH) {
      pen.beginPath();
      [[-0.8, -0.6], [0.8, -0.6], [0, 0.9]].forEach(([a, b]) => pen.lineTo(across + a * radius, down + b * radius));
      pen.fill();
    }
    if (flags & JUMP) {
      pen.beginPath();
      pen.arc(across, down, radius + 1, 0, 2 * Math.PI);
      pen.stroke();
    }
  });
}

function countsOn(day) {
  const some = (part, whole, verb) =>
    whole[day] ? `${grouped(part[day])} of ${grouped(whole[day])} ${verb} (${percent(part[day] / whole[day], 3)})` : "";
  const counts = [some(hit, judged, "breached") || "No VaR to breach", some(jumped, watched, "jumped")];
  return counts.filter(Boolean).join(" · ");
}

function daysSubject(pick) {
  const extent = (day) => [hit[day] / judged[day], -jumped[day] / watched[day]];
  return {
    first: Math.max(dates.findIndex((_, day) => judged[day] || watched[day]), 0),
    last: dates.length - 1,
    extent,
    tick: percent,
    describe: (day) => [element("b", dates[day]), ` · ${countsOn(day)}`],
    pick,
    paint(pen, { from, to, step, x, y }) {
      const width = Math.max(1, 0.75 * step);
      for (let day = from; day <= to; day++) {
        extent(day).forEach((share, side) => {
          pen.fillStyle = side ? COLORS.jumps : COLORS.breach;
          pen.fillRect(x(day) - width / 2, y(0), width, y(share) - y(0));
        });
      }
    },
  };
}

function listDay(held, day, remark) {
  const view = byId("day-view");
  // A loss over its VaR has no unit, so it orders any series.
  const excess = ({ gain, valueAtRisk }) => Math.abs(gain / valueAtRisk) || 0;
  const events = held.eventsOn(day).sort((a, b) => (b.flags & BREACH) - (a.flags & BREACH) || excess(b) - excess(a));
  view.querySelector("h3").textContent = byId("pick-day").value = dates[day];
  view.querySelector(".details").textContent = [
    remark,
    `${countsOn(day)}.`,
    labels.hasParents && "The counts are of the tree's leaves; the list has their parents too.",
    day < held.flagsFrom && day >= held.firstDay && `This page names them only from ${dates[held.flagsFrom]} on.`,
    day < held.figuresFrom && events.length && `It holds figures from ${dates[held.figuresFrom]} on.`,
    day >= held.figuresFrom && events.length > 1 && "Breaches come first, the furthest beyond their VaR at the top.",
  ].filter(Boolean).join(" ");
  view.querySelector("table").hidden = !events.length;
  view.querySelector("tbody").replaceChildren(...events.map(({ asset, gain, valueAtRisk, flags }) => {
    const [row, name] = [element("tr"), element("th", "", { className: "name" })];
    const href = address({ asset: labels.names[asset], day: dates[day] });
    name.append(element("a", labels.names[asset], { href }));
    row.append(name, element("td", figure(held, asset, gain)), element("td", figure(held, asset, valueAtRisk, "")));
    row.append(element("td", eventsOf(flags), { className: "sentence" }));
    return row;
  }));
}

function howMuchIsHeld({ firstDay, figuresFrom, flagsFrom }) {
  const span = `${grouped(dates.length - figuresFrom)} days, from ${dates[figuresFrom]}`;
  if (figuresFrom === firstDay) return `This page holds the whole history of every ${labels.noun}: ${span}.`;
  return (
    `To stay small enough to mail, this page holds every ${labels.noun}'s figures for the last ${span}, ` +
    `and those around each finding. Breaches and jumps are marked from ${dates[flagsFrom]}. ` +
    "For a whole history, write it with --asset NAME."
  );
}

function start(held) {
  const [assetView, dayView] = [byId("asset-view"), byId("day-view")];
  const [assetChart, daysChart] = ["asset-chart", "days-chart"].map((id) => makeChart(byId(id), dates));
  const places = new Map(labels.names.map((name, asset) => [name, asset]));
  const isDated = /^\d{4}-/.test(dates[0]);
  const links = new Map();
  let openDay;

  // A holiday leads to the last trading day before it.
  const dayOf = (text) =>
    isDated && /^\d{4}-\d\d-\d\d$/.test(text) && text <= dates.at(-1)
      ? dates.findLastIndex((date) => date <= text)
      : dates.indexOf(text);

  function remember(view, parts) {
    links.set(view, address(parts));
    history.replaceState(null, "", links.get(view));
  }

  function showAsset(name, day = null) {
    const asset = places.get(name);
    const isKnown = asset !== undefined;
    const reasons = isKnown ? labels.reasons[asset] ?? [] : [`This page has no ${labels.noun} of that name.`];
    assetView.querySelector(".name").textContent = name;
    assetView.querySelector("small").textContent = labels.outlooks[asset] ?? "";
    assetView.querySelector("ul").replaceChildren(...reasons.map((text) => element("li", text)));
    byId("asset-chart").hidden = !isKnown;
    links.set(assetView, address(day === null ? { asset: name } : { asset: name, day: dates[day] }));
    if (!isKnown) return;
    const subject = assetSubject(held, asset);
    subject.pick = (picked) => remember(assetView, { asset: name, day: dates[picked] });
    if (day !== null) [subject.first, subject.last] = [Math.min(subject.first, day), Math.max(subject.last, day)];
    assetChart.show(subject, day === null ? Math.min(2 * YEAR, dates.length - held.figuresFrom) : AROUND_A_DAY, day);
  }

  function showDay(text) {
    const day = dayOf(text);
    openDay = day < 0 ? dates.indexOf(labels.today) : day;
    listDay(held, openDay, dates[openDay] !== text && `There are no returns for ${text}.`);
    daysChart.mark(openDay);
    links.set(dayView, address({ day: dates[openDay] }));
  }

  function pickDay(text) {
    showDay(text);
    remember(dayView, { day: dates[openDay] });
  }

  function follow() {
    const asked = new URLSearchParams(location.hash.slice(1));
    const day = asked.has("day") ? dayOf(asked.get("day")) : -1;
    if (asked.has("day")) showDay(asked.get("day"));
    if (asked.has("asset")) showAsset(asked.get("asset"), day < 0 ? null : day);
    if (asked.has("asset")) assetView.scrollIntoView();
    else if (asked.has("day")) (innerWidth > 820 ? byId("days") : dayView).scrollIntoView();
  }

  byId("held").textContent = howMuchIsHeld(held);
  dayView.querySelector("thead th:nth-child(2)").textContent = labels.gain;
  if (isDated) Object.assign(byId("pick-day"), { type: "date", min: dates[0], max: dates.at(-1) });
  daysChart.show(daysSubject((day) => pickDay(dates[day])), Infinity);
  showDay(labels.today);
  showAsset(document.querySelector(".small .name, #listing tbody th").textContent);
  for (const small of document.querySelectorAll(".small")) {
    const asset = Number(small.dataset.asset);
    small.querySelector("small").textContent = labels.outlooks[asset];
    makeChart(small.querySelector(".chart"), dates).show(assetSubject(held, asset), YEAR);
  }

  const picker = byId("pick-asset");
  picker.addEventListener("focus", () => byId("names").append(...labels.names.map((name) => new Option(name))), { once: true });
  picker.addEventListener("change", () => {
    const typed = picker.value.trim();
    const name = places.has(typed) ? typed : labels.names.find((each) => each.toLowerCase() === typed.toLowerCase());
    if (typed) location.hash = address({ asset: name ?? typed });
    picker.value = "";
  });
  // While a year is being typed, the field holds dates such as 0020-06-24.
  byId("pick-day").addEventListener("change", ({ target }) => dayOf(target.value) >= 0 && pickDay(target.value));
  for (const button of dayView.querySelectorAll("[data-step]")) {
    button.addEventListener("click", () => pickDay(dates[openDay + Number(button.dataset.step)] ?? dates[openDay]));
  }
  for (const button of document.querySelectorAll(".copy")) {
    button.addEventListener("click", async () => {
      history.replaceState(null, "", links.get(button.closest("article")));
      const copied = navigator.clipboard?.writeText(location.href) ?? Promise.reject();
      button.textContent = await copied.then(() => "Copied", () => "It is in the address bar");
      setTimeout(() => (button.textContent = "Copy link"), 2000);
    });
  }
  byId("findings")?.querySelector("tbody").addEventListener("click", ({ target }) => {
    if (!target.closest("a") && getSelection().isCollapsed) target.closest("tr")?.querySelector("a").click();
  });
  // A link to the address that the page has already changes nothing, and must still lead there.
  addEventListener("click", ({ target }) => target.closest?.("a")?.hash === location.hash && follow());
  addEventListener("hashchange", follow);
  follow();
  document.body.dataset.ready = "";
}

unpack(JSON.parse(byId("packed").textContent), dates.length).then(start, () => {
  byId("held").textContent = "This browser cannot unpack the charts. One from 2023 or later can.";
});
