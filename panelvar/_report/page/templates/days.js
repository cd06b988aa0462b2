// The view of a day or a period: how many exceptions and jumps it had, and whose they were.
const isDated = /^\d{4}-/.test(dates[0]);
// How many signs of their dates the days of one day, one month and one year have in common.
const UNITS = { day: Infinity, month: 7, year: 4 };
const counted = (count, noun) => `${count ? grouped(count) : "no"} ${noun}${count > 1 ? "s" : ""}`;
// A loss over its VaR has no unit, so it orders any series.
const excess = ({ gain, valueAtRisk }) => Math.abs(gain / valueAtRisk) || 0;
const worstFirst = (a, b) => (b.flags & BREACH) - (a.flags & BREACH) || excess(b) - excess(a);

// The last trading day up to a date, or -1 if the page has none.
const dayOf = (text) =>
  isDated && /^\d{4}-\d\d-\d\d$/.test(text) ? dates.findLastIndex((date) => date <= text) : dates.indexOf(text);

function spanAround(day, unit) {
  const isSame = (date) => date.slice(0, UNITS[unit]) === dates[day].slice(0, UNITS[unit]);
  return [dates.findIndex(isSame), dates.findLastIndex(isSame)];
}

// The first and the last day that two dates stand for, and a remark if they are not what was asked.
function spanOf(from, until) {
  const [before, last] = [dayOf(from), dayOf(until)];
  const first = dates[before] === from ? before : before + 1;
  if (first <= last) return [first, last];
  const day = before < 0 ? dates.indexOf(isDated && from < dates[0] ? dates[0] : labels.today) : before;
  if (until && last < before) return [day, day, "The period ends before it begins, so one day is shown."];
  return [day, day, dates[day] !== from && `There are no returns for ${from}.`];
}

// Each asset that had an event, with its counts and its worst event. Those with most come first.
function eventsWithin(held, first, last) {
  const found = labels.names.map((_, asset) => held.eventsOf(asset, first, last)).filter((own) => own.length);
  const count = (own, flag) => own.filter(({ flags }) => flags & flag).length;
  return found
    .map((own) => ({ ...own.sort(worstFirst)[0], hits: count(own, BREACH), jumps: count(own, JUMP) }))
    .sort((a, b) => b.hits - a.hits || worstFirst(a, b));
}

// Each column is its heading, its kind, and the function from an asset's events to its cell.
function eventColumns(held, first, last) {
  const zoom = first < last ? { from: dates[first], to: dates[last] } : {};
  const link = ({ asset, day }) => address({ asset: labels.names[asset], day: dates[day], ...zoom });
  const described = labels.descriptions.map(({ title, texts, codes }) =>
    [title, "word", ({ asset }) => ({ text: texts[codes[asset]] })]);
  const ofPeriod = [
    ["Exceptions", "number", ({ hits }) => ({ text: grouped(hits) })],
    watched.some(Boolean) && ["Jumps", "number", ({ jumps }) => ({ text: grouped(jumps) })],
    ["Worst day", "word", ({ day }) => ({ text: dates[day] })],
  ];
  const event = ({ flags }) => ({ text: eventsOf(flags), tone: flags & BREACH ? "bad" : "warn" });
  return [
    [labels.noun.replace(/^./, (sign) => sign.toUpperCase()), "name", (own) => ({ text: labels.names[own.asset], link: link(own) })],
    ...(first < last ? ofPeriod : [["Event", "word", event]]),
    [labels.gain, "number loss", ({ asset, gain }) => ({ text: figure(held, asset, gain) })],
    ["VaR that day", "number loss", ({ asset, valueAtRisk }) => ({ text: figure(held, asset, valueAtRisk, "") })],
    labels.units.some((unit) => unit.isOwn) && ["Loss as", "word", ({ asset }) => ({ text: unitOf(asset).name })],
    ...described,
  ].filter(Boolean);
}

// The counts of days are whole, even where the page is too full to hold every name.
function periodInWords(held, first, last, events) {
  const sum = (counts) => counts.slice(first, last + 1).reduce((a, b) => a + b);
  const leaves = events.filter(({ asset }) => !labels.parents.includes(asset));
  const lacksNames = Math.max(first, held.firstDay) < held.flagsFrom;
  const some = (key) => (lacksNames ? "at least " : "") + counted(leaves.filter((own) => own[key]).length, labels.noun);
  if (!sum(judged)) return [`No ${labels.noun} had a VaR.`];
  const answer = sum(hit) ? `${some("hits")} had an exception.` : "there was no exception.";
  return [
    answer.replace(/^./, (sign) => sign.toUpperCase()),
    `Over ${counted(last - first + 1, "trading day")}, ${grouped(sum(hit))} of ${grouped(sum(judged))} forecasts ` +
      `were exceeded (${percent(sum(hit) / sum(judged), 4)}), where a sound ${labels.valueAtRisk} expects ` +
      `${fixed(sum(judged) * (1 - labels.about.Level), 1)}.`,
    sum(jumped) && `There ${sum(jumped) > 1 ? "were" : "was"} ${counted(sum(jumped), "jump")}, in ${some("jumps")}.`,
  ];
}

// `moved` is called whenever the reader changes what is shown.
function makeDayView(held, moved) {
  const [view, fromField, untilField, list] = ["day-view", "pick-day", "pick-until", "events"].map(byId);
  const [chart, load] = [makeChart(byId("days-chart"), dates, moved), makeListing(list)];
  let first, last;

  function listEvents(events) {
    const columns = eventColumns(held, first, last);
    const when = first < last ? { From: dates[first], To: dates[last] } : { Date: dates[first] };
    Object.assign(list.dataset, {
      about: JSON.stringify({ ...when, ...labels.about }),
      file: ["exceptions", ...Object.values(when)].join(" "),
      order: first < last ? "Most exceptions first" : "Furthest beyond VaR first",
    });
    list.hidden = !events.length;
    list.querySelector("thead tr").replaceChildren(
      ...columns.map(([title, className]) => element("th", title, { className, scope: "col", tabIndex: 0 })));
    load(events.map((own) => ({
      cells: columns.map(([, , cell]) => cell(own)),
      tags: [own.hits && "breach", own.jumps && "jump", unitOf(own.asset).isOwn && "own-unit"],
    })));
  }

  function open(...span) {
    const wasPeriod = first < last;
    [first, last] = span;
    const events = eventsWithin(held, first, last);
    // Over a period nearly everything jumps at some time, and the question is who had an exception.
    if (wasPeriod !== (first < last)) list.querySelector("select").value = wasPeriod ? "" : "breach";
    const [answer, ...details] = first < last ? periodInWords(held, first, last, events) : [`${countsOn(first)}.`];
    view.querySelector("h3").textContent = first < last ? `${dates[first]} to ${dates[last]}` : dates[first];
    view.querySelector(".answer").textContent = answer;
    view.querySelector(".details").textContent = [
      span[2],
      ...details,
      labels.parents.length && "The counts are of the tree's leaves; the list has their parents too.",
      Math.max(first, held.firstDay) < held.flagsFrom && `This page names them only from ${dates[held.flagsFrom]} on.`,
      events.some(({ day }) => day < held.figuresFrom) && `It holds figures from ${dates[held.figuresFrom]} on.`,
      first < last && events.length && "The worst day is the one furthest beyond its VaR.",
    ].filter(Boolean).join(" ");
    listEvents(events);
    chart.mark(first, last);
  }

  // Only what does not come from the fields is written to them: a date is typed part by part, and
  // to rewrite it after each key would move the parts that are still to come.
  function show(...span) {
    open(...span);
    [fromField.value, untilField.value] = [dates[first], first < last ? dates[last] : ""];
  }

  function pick(...span) {
    show(...span);
    moved();
  }

  function step(direction) {
    const next = direction < 0 ? first - 1 : last + 1;
    const unit = Object.keys(UNITS).find((each) => `${spanAround(first, each)}` === `${[first, last]}`);
    const farEnd = clamp(next + direction * (last - first), 0, dates.length - 1);
    if (next in dates) pick(...(unit ? spanAround(next, unit) : [Math.min(next, farEnd), Math.max(next, farEnd)]));
  }

  for (const field of [fromField, untilField]) {
    if (isDated) Object.assign(field, { type: "date", min: dates[0], max: dates.at(-1) });
    field.addEventListener("change", () => {
      // While a year is being typed, the field holds dates such as 0020-06-24.
      if (!fromField.value || (isDated && field.value.startsWith("0"))) return;
      open(...spanOf(fromField.value, untilField.value));
      moved();
    });
  }
  view.querySelectorAll("[data-unit]").forEach((button) => (button.hidden = !isDated));
  view.addEventListener("click", ({ target: { dataset } }) => {
    if (dataset.step) step(Number(dataset.step));
    if (dataset.unit) pick(...spanAround(first, dataset.unit));
  });
  chart.show(daysSubject(pick), Infinity);
  return {
    chart,
    show: (from, until = "") => show(...spanOf(from, until)),
    parts: () => ({ day: dates[first], ...(first < last && { until: dates[last] }) }),
  };
}
