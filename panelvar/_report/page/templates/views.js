// The view of any asset or portfolio, and the addresses that lead to it and to any day.
const YEAR = 250;
const AROUND_A_DAY = 60;

function howMuchIsHeld({ firstDay, figuresFrom, flagsFrom }) {
  const span = `${grouped(dates.length - figuresFrom)} days, from ${dates[figuresFrom]}`;
  if (figuresFrom === firstDay) return `This page holds the whole history of every ${labels.noun}: ${span}.`;
  return (
    `To stay small enough to mail, this page holds every ${labels.noun}'s figures for the last ${span}, ` +
    `and those around each finding. Exceptions and jumps are marked from ${dates[flagsFrom]}. ` +
    "For a whole history, write it with --asset NAME."
  );
}

function makeAssetView(held, moved) {
  const [view, chart] = [byId("asset-view"), makeChart(byId("asset-chart"), dates, moved)];
  let parts;

  function showNode(asset, html) {
    const lacking = asset < 0 ? "" : "The page has no room for its positions: write it with --asset NAME.";
    if (html) byId("node").innerHTML = html;
    else byId("node").replaceChildren(element("p", lacking, { className: "details" }));
    if (byId("positions")) makeListing(byId("positions"));
    fitSentences(view);
  }

  async function show(name, day = -1) {
    const asset = labels.names.indexOf(name);
    parts = { asset: name, ...(day >= 0 && { day: dates[day] }) };
    const html = asset in labels.views && new TextDecoder().decode(await inflated(labels.views[asset]));
    if (parts.asset !== name) return; // another was opened meanwhile
    if (byId("node")) showNode(asset, html);
    const reasons = asset < 0 ? [`This page has no ${labels.noun} of that name.`] : labels.reasons[asset] ?? [];
    view.querySelector(".name").textContent = name;
    view.querySelector("small").textContent = labels.outlooks[asset] ?? "";
    byId("reasons").replaceChildren(...reasons.map((text) => element("li", text)));
    byId("asset-chart").hidden = asset < 0;
    if (asset < 0) return;
    const subject = assetSubject(held, asset);
    subject.pick = (first, last) => first === last && (parts.day = dates[first]);
    if (day < 0) return chart.show(subject, Math.min(2 * YEAR, dates.length - held.figuresFrom));
    [subject.first, subject.last] = [Math.min(subject.first, day), Math.max(subject.last, day)];
    chart.show(subject, AROUND_A_DAY, day);
  }

  const picker = byId("pick-asset");
  picker.addEventListener("focus", () => byId("names").append(...labels.names.map((name) => new Option(name))), { once: true });
  picker.addEventListener("change", () => {
    const typed = picker.value.trim();
    const lower = typed.toLowerCase();
    // A node is also known by the last part of its path.
    const name = [(each) => each === typed, (each) => each.toLowerCase() === lower, (each) => each.toLowerCase().endsWith(`/${lower}`)]
      .map((fits) => labels.names.find(fits)).find(Boolean);
    if (typed) location.hash = address({ asset: name ?? typed });
    picker.value = "";
  });
  return { chart, show, parts: () => parts };
}

async function start(held) {
  // The address always leads back to what the reader last changed, with its zoom.
  const remember = (view) => history.replaceState(null, "", address({ ...view.parts(), ...view.chart.zoom() }));
  const assetView = makeAssetView(held, () => remember(assetView));
  const dayView = makeDayView(held, () => remember(dayView));

  async function follow() {
    const { asset, day, until, from, to } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
    if (asset === undefined && day === undefined) return;
    if (asset === undefined) dayView.show(day, until);
    else await assetView.show(asset, dayOf(day));
    if (from && to) (asset === undefined ? dayView : assetView).chart.zoomTo(...spanOf(from, to));
    // A link to a portfolio's day is after its chart, which stands below its positions.
    const [ofDay, ofAsset] = [innerWidth > 820 ? "days" : "day-view", day && byId("history") ? "history" : "asset-view"];
    byId(asset === undefined ? ofDay : ofAsset).scrollIntoView();
  }

  byId("held").textContent = howMuchIsHeld(held);
  dayView.show(labels.today);
  await assetView.show(labels.names[labels.firstShown]);
  for (const small of document.querySelectorAll(".small")) {
    const asset = Number(small.dataset.asset);
    small.querySelector("small").textContent = labels.outlooks[asset];
    makeChart(small.querySelector(".chart"), dates).show(assetSubject(held, asset), YEAR);
  }
  for (const button of document.querySelectorAll(".copy")) {
    button.addEventListener("click", async () => {
      remember(button.closest("#asset-view") ? assetView : dayView);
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
  await follow();
  document.body.dataset.ready = "";
}

unpack(JSON.parse(byId("packed").textContent), dates.length).then(start, () => {
  byId("held").textContent = "This browser cannot unpack the charts. One from 2023 or later can.";
});
