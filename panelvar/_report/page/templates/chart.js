// A canvas with a day axis, a zoom and a cursor. What it shows is a subject, which has:
// first and last, its days; extent(day), the values to make room for; tick(value, decimals);
// paint(pen, frame); describe(day), text or nodes for the readout; and perhaps pick(first, last),
// which is told of a day that is clicked and of the days that are dragged over.
const COLORS = {
  soft: "#566170", line: "#e6e9ed", gain: "#8f9bab", valueAtRisk: "#14528c",
  breach: "#c0392b", jump: "#b87a14", jumps: "#d99a2b", ink: "#1c2430",
};

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

// `moved` is called whenever the reader has zoomed, or has chosen a day.
function makeChart(root, dates, moved = () => {}) {
  const [canvas, readout] = ["canvas", ".readout"].map((name) => root.querySelector(name));
  const pen = canvas.getContext("2d");
  const FEWEST_DAYS = 10;
  let subject, from, to, frame;
  // The cursor follows the pointer, and goes back to the chosen day when that leaves.
  let [chosen, chosenUntil, cursor, dragFrom] = [null, null, null, null];

  function view(start, length) {
    const days = Math.min(Math.max(Math.round(length), FEWEST_DAYS), subject.last - subject.first + 1);
    from = clamp(Math.round(start), subject.first, subject.last - days + 1);
    to = from + days - 1;
    draw();
  }

  function valueTicks() {
    let [low, high] = [0, 0];
    for (let day = from; day <= to; day++) {
      for (const value of subject.extent(day)) {
        if (value < low) low = value;
        if (value > high) high = value;
      }
    }
    const margin = 0.06 * (high - low) || 0.01;
    const rough = (high - low + 2 * margin) / (canvas.clientHeight / 32);
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((times) => times * power >= rough);
    const ticks = [];
    for (let n = Math.ceil((low - margin) / step); n * step <= high + margin; n++) {
      ticks.push([n * step, subject.tick(n * step, -Math.floor(Math.log10(step) + 1e-9))]);
    }
    return { low: low - margin, high: high + margin, ticks };
  }

  // The first days of years, or of months, or else any days; thinned to the room.
  function dayTicks(most) {
    let ticks = [];
    for (const length of /^\d{4}-/.test(dates[from]) ? [4, 7, 99] : [99]) {
      const label = (day) => dates[day]?.slice(0, length);
      ticks = [];
      for (let day = from; day <= to; day++) {
        if (label(day) !== label(day - 1)) ticks.push([day, label(day)]);
      }
      if (ticks.length >= 3) break;
    }
    return ticks.filter((_, number) => number % Math.ceil(ticks.length / most) === 0);
  }

  function draw() {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    if (!subject || !width) return;
    const scale = Math.max(devicePixelRatio, 2); // sharp on paper too
    [canvas.width, canvas.height] = [width * scale, height * scale];
    pen.scale(scale, scale);
    pen.font = "11px system-ui, sans-serif";
    const { low, high, ticks } = valueTicks();
    const left = 8 + Math.max(...ticks.map(([, text]) => pen.measureText(text).width), 0);
    const [bottom, step] = [height - 18, (width - left - 6) / (to - from + 1)];
    const x = (day) => left + (day - from + 0.5) * step;
    const y = (value) => (bottom * (high - value)) / (high - low);
    frame = { from, to, left, bottom, step, x, y };
    [pen.textAlign, pen.textBaseline] = ["right", "middle"];
    for (const [value, text] of ticks) {
      pen.fillStyle = value ? COLORS.line : COLORS.gain;
      pen.fillRect(left, y(value) - 0.5, width - left, 1);
      pen.fillStyle = COLORS.soft;
      pen.fillText(text, left - 6, Math.max(y(value), 6));
    }
    [pen.textAlign, pen.fillStyle] = ["center", COLORS.soft];
    for (const [day, text] of dayTicks(Math.max(2, Math.floor(width / 95)))) {
      pen.fillRect(x(day) - 0.5, bottom, 1, 4);
      pen.fillText(text, Math.min(x(day), width - pen.measureText(text).width / 2), height - 6);
    }
    const day = cursor ?? chosen;
    pen.fillStyle = "#14528c2e";
    for (const ends of [[chosen, chosenUntil], [dragFrom ?? cursor, cursor]]) {
      if (ends[0] === null || Math.max(...ends) < from || Math.min(...ends) > to) continue;
      const [a, b] = ends.map((end) => x(clamp(end, from, to)));
      pen.fillRect(Math.min(a, b) - Math.max(step, 3) / 2, 0, Math.abs(b - a) + Math.max(step, 3), bottom);
    }
    subject.paint(pen, frame);
    readout.replaceChildren(...subject.describe(day ?? to));
    Object.assign(root.dataset, { from: dates[from], to: dates[to] });
  }

  // Where several days share a pixel, the pointer takes the one that stands out.
  function dayAt(event) {
    const at = (event.clientX - canvas.getBoundingClientRect().left - frame.left) / frame.step;
    const middle = clamp(from + Math.floor(at), from, to);
    const reach = dragFrom === null ? Math.floor(2 / frame.step) : 0;
    const size = (day) => Math.abs(subject.extent(day)[0] || 0);
    let best = middle;
    for (let day = Math.max(from, middle - reach); day <= Math.min(to, middle + reach); day++) {
      if (size(day) > size(best)) best = day;
    }
    return best;
  }

  function choose(day) {
    [chosen, chosenUntil, cursor] = [day, day, null];
    view(clamp(from, day - (to - from), day), to - from + 1);
    subject.pick?.(day, day);
    moved();
  }

  let pressedAt = null;
  const on = (name, act) => canvas.addEventListener(name, (event) => frame && act(event));
  on("pointerdown", (event) => {
    [pressedAt, cursor] = [event.clientX, dayAt(event)];
    if (event.pointerType === "mouse") canvas.setPointerCapture(event.pointerId);
    draw();
  });
  on("pointermove", (event) => {
    const isDrag = pressedAt !== null && event.pointerType === "mouse" && Math.abs(event.clientX - pressedAt) > 5;
    if (isDrag && root.querySelector(".zoom")) dragFrom ??= cursor;
    cursor = dayAt(event);
    draw();
  });
  on("pointerup", () => {
    const start = dragFrom;
    [pressedAt, dragFrom] = [null, null];
    if (start === null) return cursor !== null && choose(cursor);
    const [first, last] = [Math.min(start, cursor), Math.max(start, cursor)];
    view(first, last - first + 1);
    subject.pick?.(first, last);
    moved();
  });
  on("pointerleave", () => {
    [pressedAt, dragFrom, cursor] = [null, null, null];
    draw();
  });
  on("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step) choose(clamp((chosen ?? to) + step, subject.first, subject.last));
  });
  root.querySelector(".zoom")?.addEventListener("click", ({ target: { dataset } }) => {
    if (!subject) return;
    const length = to - from + 1;
    const middle = chosen !== null && chosen >= from && chosen <= to ? chosen : (from + to) / 2;
    if (dataset.days) view(subject.last, Number(dataset.days) || Infinity);
    if (dataset.zoom) view(middle - (length * dataset.zoom) / 2, length * dataset.zoom);
    if (dataset.pan) view(from + (length * dataset.pan) / 2, length);
    moved();
  });
  // On paper the picture is only scaled.
  new ResizeObserver(() => matchMedia("print").matches || draw()).observe(canvas);

  return {
    // So many days around `day`, or the last ones.
    show(next, days, day = null) {
      [subject, chosen, chosenUntil, cursor] = [next, day, day, null];
      view(day === null ? subject.last : day - days / 2, days);
    },
    // Shades some days, and moves or widens the view as far as it takes to show them.
    mark(first, last) {
      [chosen, chosenUntil] = [first, last];
      const length = Math.max(to - from, last - first) + 1;
      view(first < from || last > to ? (first + last + 1 - length) / 2 : from, length);
    },
    zoom: () => subject && { from: dates[from], to: dates[to] },
    zoomTo: (first, last) => subject && view(first, last - first + 1),
  };
}
