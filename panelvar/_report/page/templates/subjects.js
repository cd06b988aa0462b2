// How figures are written, and what the charts show: an asset's days, and the counts of each day.
const labels = JSON.parse(byId("labels").textContent);
const { date: dates, judged, hit, watched, jumped } = labels.days;

const address = (parts) =>
  "#" + Object.entries(parts).map(([key, value]) => `${key}=${encodeURIComponent(value)}`).join("&");
// To make a format takes far longer than to use one, and a period may list thousands of figures.
const numberFormats = [];
function fixed(value, decimals) {
  numberFormats[decimals] ??= new Intl.NumberFormat("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return numberFormats[decimals].format(Math.abs(value));
}
const percent = (value, decimals) => `${fixed(100 * value, Math.max(decimals - 2, 0))}%`;
const sign = (value, plus = "+") => (value < 0 ? "−" : value > 0 ? plus : "");
const unitOf = (asset) => labels.units[labels.unitOf[asset]];
const eventsOf = (flags) =>
  [[BREACH, "exception"], [JUMP, "jump"], [ANNOUNCED, "announcement"]]
    .filter(([flag]) => flags & flag).map(([, name]) => name).join(", ");

function figure(held, asset, value, plus) {
  if (Number.isNaN(value)) return "–";
  const { isShare, isOwn, label } = unitOf(asset);
  return `${sign(value, plus)}${(isShare ? percent : fixed)(value, held.decimals[asset])} ${isOwn ? label : ""}`.trim();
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
  const counts = [some(hit, judged, "had an exception") || `No ${labels.noun} had a VaR`, some(jumped, watched, "jumped")];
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
