// Unpacks what packing.py wrote, and gives an asset's days or its events.
const [BREACH, JUMP, ANNOUNCED, HAS_GAIN, HAS_VAR] = [1, 2, 4, 8, 16];

async function inflated(text) {
  const signs = atob(text);
  const bytes = new Uint8Array(signs.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = signs.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// A function that gives a column's next number at each call.
async function reader(texts) {
  const planes = await Promise.all(texts.map(inflated));
  let at = -1;
  return () => {
    let number = 0;
    at++;
    for (let plane = planes.length - 1; plane >= 0; plane--) number = number * 256 + planes[plane][at];
    return number;
  };
}

async function unpack({ cells, columns, decimals, ...reach }, days) {
  const [nextStep, nextFlags, nextGain, nextVar] = await Promise.all(
    ["place", "flags", "gain", "var"].map((name) => reader(columns[name])),
  );
  const unfolded = (number) => (number % 2 ? -(number + 1) / 2 : number / 2);
  const [dayOf, flags] = [new Uint32Array(cells), new Uint8Array(cells)];
  const [gains, valuesAtRisk] = [new Float64Array(cells), new Float64Array(cells)];
  const starts = new Uint32Array(decimals.length + 1).fill(cells);
  for (let cell = 0, place = 0, valueAtRisk = 0, asset = -1; cell < cells; cell++) {
    place += nextStep();
    while ((asset + 1) * days <= place) starts[++asset] = cell;
    dayOf[cell] = place - asset * days;
    flags[cell] = nextFlags();
    gains[cell] = flags[cell] & HAS_GAIN ? unfolded(nextGain()) : NaN;
    valuesAtRisk[cell] = flags[cell] & HAS_VAR ? (valueAtRisk += unfolded(nextVar())) : NaN;
  }

  function read(asset, cell) {
    const step = 10 ** decimals[asset];
    return { asset, day: dayOf[cell], flags: flags[cell], gain: gains[cell] / step, valueAtRisk: valuesAtRisk[cell] / step };
  }

  // By day, with holes where nothing is held.
  function ofAsset(asset) {
    const found = new Array(days);
    for (let cell = starts[asset]; cell < starts[asset + 1]; cell++) found[dayOf[cell]] = read(asset, cell);
    return found;
  }

  function eventsOf(asset, first, last) {
    const found = [];
    for (let cell = starts[asset]; cell < starts[asset + 1] && dayOf[cell] <= last; cell++) {
      if (flags[cell] & (BREACH | JUMP) && dayOf[cell] >= first) found.push(read(asset, cell));
    }
    return found;
  }

  return { ...reach, decimals, ofAsset, eventsOf };
}
