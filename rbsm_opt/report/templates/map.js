// The map: menus choose a layer, the pointer and the keys move the view, and a zone shows its figures.
// Labels reach the page only as text.
(() => {
  const section = document.getElementById("map");
  if (!section) return;
  const one = selector => section.querySelector(selector);
  const all = selector => [...section.querySelectorAll(selector)];
  const data = JSON.parse(one("script").textContent);
  const svg = one("svg"), form = one("form"), tip = one(".tip"), panel = one(".figures");
  const paths = all(".zones path"), zoneOf = new Map(paths.map((path, zone) => [path, zone]));
  const MENUS = ["measure", "view", "period"], LISTED = 5, CLOSEST = 400;
  let layer = data.layers[history.state?.layer] ?? data.layers[data.opening]; // as it was left, after Back
  let wanted = { ...layer }, chosen, pointed;

  function make(tag, ...children) {
    const node = document.createElement(tag);
    node.append(...children);
    return node;
  }
  const parse = text => text === "" ? NaN : Number(text.replace("inf", "Infinity"));
  const valuesOf = layer => layer.numbers ??= data.values[data.layers.indexOf(layer)].split(" ").map(parse);
  function text(value) {
    if (value && Math.abs(value) < 1e-7) return value.toExponential(1);
    return value.toLocaleString("en", { maximumSignificantDigits: 15 });
  }

  // Such as "-$12 a year", for the unit "$ a year".
  function inFull(value) {
    if (Number.isNaN(value)) return "no value";
    const { unit } = data.scales[layer.scale], symbol = unit.startsWith(data.symbol) ? data.symbol : "";
    const before = symbol.replace(/\p{L}$/u, "$& "), after = unit.slice(symbol.length).replace(/^(?=\p{L})/u, " ");
    return `${value < 0 ? "-" : ""}${before}${text(Math.abs(value))}${after}`;
  }

  // Layers

  function fillMenus() {
    const headings = new Map([["", form.measure]]);
    data.measure.forEach(([title, heading], n) => {
      if (!headings.has(heading)) {
        headings.set(heading, form.measure.appendChild(Object.assign(make("optgroup"), { label: heading })));
      }
      headings.get(heading).append(new Option(title, n));
    });
    for (const menu of ["view", "period"]) {
      form[menu].append(...data[menu].map((title, n) => new Option(title, n)));
      form[menu].parentElement.hidden = data[menu].length < 2;
    }
    one("datalist").append(...data.zones.map(zone => new Option(zone)));
  }

  // Not every measure has every view and period. The menu that was changed decides, and the others follow
  // only while they must: "Change" comes back after the first year, which has none.
  function choose(changed) {
    wanted[changed] = Number(form[changed].value);
    const agrees = (layer, menu) => layer[menu] === wanted[menu];
    const score = layer => 4 * agrees(layer, "measure") + 2 * agrees(layer, "view") + agrees(layer, "period");
    show(data.layers.filter(layer => agrees(layer, changed)).reduce((a, b) => score(b) > score(a) ? b : a));
    history.replaceState({ layer: data.layers.indexOf(layer) }, "");
  }

  function show(next) {
    layer = next;
    const { breaks, colours } = data.scales[layer.scale];
    valuesOf(layer).forEach((value, zone) => {
      const reached = breaks.filter(limit => value >= limit).length;
      paths[zone].setAttribute("fill", Number.isNaN(value) ? data.blank : colours[reached]);
    });
    for (const menu of MENUS) form[menu].value = layer[menu];
    for (const option of form.view.options) {
      option.disabled = !data.layers.some(other => other.measure === layer.measure && other.view === option.index);
    }
    all(".legend").forEach((legend, n) => legend.hidden = n !== layer.scale);
    const title = [data.measure[layer.measure][0], data.view[layer.view], data.period[layer.period]];
    one(".shown").textContent = title.filter(Boolean).join(" · ");
    describe();
  }

  // The panel

  const table = (...rows) => make("table", make("tbody", ...rows));
  const row = (tag, cells) => make("tr", ...cells.map(cell => make(tag, cell)));
  const button = (words, properties) => Object.assign(make("button", words), properties);

  // The panel is made anew, so the keyboard's focus is handed from a listed zone to the way back, and back.
  function open(zone) {
    goTo(zone);
    one(".back").focus({ preventScroll: true });
  }

  function close() {
    const zone = chosen;
    chosen = pointed = undefined;
    look(middle(), 1);
    describe();
    (panel.querySelector(`[value="${zone}"]`) ?? svg).focus({ preventScroll: true });
  }

  function extremes() {
    const values = valuesOf(layer);
    const ranked = [...values.keys()].filter(zone => !Number.isNaN(values[zone]));
    ranked.sort((a, b) => values[b] - values[a]);
    const named = zone => button(data.zones[zone], { value: zone, onclick: () => open(zone) });
    const list = zones => table(...zones.map(zone => row("td", [named(zone), inFull(values[zone])])));
    const hint = make("p", "Point at a zone for its figures, and click to keep them. Hold Ctrl and scroll to zoom.");
    hint.className = "caption";
    if (ranked.length <= 2 * LISTED) return [list(ranked), hint];
    const lowest = ranked.slice(-LISTED).reverse();
    return [make("h3", "Highest"), list(ranked.slice(0, LISTED)), make("h3", "Lowest"), list(lowest), hint];
  }

  function figures(zone) {
    const now = data.layers.filter(other => other.period === layer.period);
    const views = [...new Set(now.map(other => other.view))].sort();
    const rows = [...new Set(now.map(other => other.measure))].flatMap(measure => {
      const cells = views.map(view => now.find(other => other.measure === measure && other.view === view))
        .map(other => other && !Number.isNaN(valuesOf(other)[zone]) ? text(valuesOf(other)[zone]) : "");
      if (!cells.some(Boolean)) return [];
      const made = row("td", [[data.measure[measure][0], data.measure[measure][2]].filter(Boolean).join(", "), ...cells]);
      made.classList.toggle("current", measure === layer.measure);
      return [made];
    });
    const groups = data.groups.filter(([, cells]) => cells[zone]).map(([name, cells]) => `${name} ${cells[zone]}`);
    const head = views.length > 1 ? [row("th", ["", ...views.map(view => data.view[view])])] : [];
    const back = chosen === undefined ? [] : [button("← All zones", { className: "back", onclick: close })];
    return [...back, make("h3", [`Zone ${data.zones[zone]}`, ...groups].join(", ")), table(...head, ...rows)];
  }

  function describe() {
    const zone = chosen ?? pointed;
    panel.replaceChildren(...(zone === undefined ? extremes() : figures(zone)));
    outline(".chosen", chosen);
  }

  const outline = (selector, zone) => one(selector).setAttribute("d", paths[zone]?.getAttribute("d") ?? "");

  // The view

  const box = svg.viewBox.baseVal, whole = { width: box.width, height: box.height };
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const zoomed = () => whole.width / box.width;
  const middle = () => ({ x: box.x + box.width / 2, y: box.y + box.height / 2 });
  const placeOf = event => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const sizes = paths.map(path => path.getBBox()).map(({ width, height }) => Math.sqrt(width * height));
  const small = sizes.sort((a, b) => a - b)[Math.floor(sizes.length / 4)];

  function look({ x, y }, zoom) {
    const width = whole.width / clamp(zoom, 1, CLOSEST), height = whole.height / clamp(zoom, 1, CLOSEST);
    const left = clamp(x - width / 2, 0, whole.width - width), top = clamp(y - height / 2, 0, whole.height - height);
    svg.setAttribute("viewBox", `${left} ${top} ${width} ${height}`);
    svg.classList.toggle("zoomed", zoom > 1);
    const pixel = 1 / svg.getScreenCTM().a;
    svg.style.setProperty("--border", clamp(small / pixel / 40, 0.1, 0.8)); // so that it hides no small zone
    svg.style.setProperty("--text", `${13 * pixel}px`);
  }

  function zoomBy(factor, fixed = middle()) {
    const zoom = clamp(zoomed() * factor, 1, CLOSEST), shrink = zoomed() / zoom, { x, y } = middle();
    look({ x: fixed.x + (x - fixed.x) * shrink, y: fixed.y + (y - fixed.y) * shrink }, zoom);
  }

  const moveBy = (x, y) => look({ x: middle().x + x, y: middle().y + y }, zoomed());

  function goTo(zone) {
    const { x, y, width, height } = paths[zone].getBBox();
    look({ x: x + width / 2, y: y + height / 2 }, Math.min(whole.width / width, whole.height / height) / 8);
    chosen = zone;
    describe();
  }

  // What the reader does

  let grip; // where the map is held, and whether it has moved since
  svg.onpointerdown = event => grip = { place: placeOf(event), x: event.clientX, y: event.clientY };
  svg.onpointermove = event => {
    if (grip && event.buttons && (grip.moved ||= Math.hypot(event.clientX - grip.x, event.clientY - grip.y) > 4)) {
      svg.setPointerCapture(event.pointerId);
      moveBy(grip.place.x - placeOf(event).x, grip.place.y - placeOf(event).y);
    }
    point(zoneOf.get(event.target), event);
  };
  svg.onpointerleave = () => point();
  svg.onclick = event => {
    if (grip?.moved) return;
    const zone = zoneOf.get(event.target);
    chosen = zone === chosen ? undefined : zone;
    describe();
  };
  svg.ondblclick = event => zoomBy(2, placeOf(event));
  svg.addEventListener("wheel", event => {
    if (!event.ctrlKey && !event.metaKey) return; // the page scrolls on. A pinch comes with Ctrl
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -150, 150) / 300), placeOf(event));
  }, { passive: false });
  svg.onkeydown = event => {
    const step = box.width / 8, act = {
      "+": () => zoomBy(2), "=": () => zoomBy(2), "-": () => zoomBy(0.5),
      ArrowLeft: () => moveBy(-step, 0), ArrowRight: () => moveBy(step, 0),
      ArrowUp: () => moveBy(0, -step), ArrowDown: () => moveBy(0, step),
    }[event.key];
    if (act && !event.ctrlKey && !event.metaKey) {
      event.preventDefault();
      act();
    }
  };

  function point(zone, event) {
    tip.hidden = zone === undefined;
    if (zone !== undefined) {
      const frame = svg.getBoundingClientRect();
      tip.textContent = `${data.zones[zone]}: ${inFull(valuesOf(layer)[zone])}`;
      const fitsBelow = event.clientY + 16 + tip.offsetHeight < Math.min(frame.bottom, innerHeight);
      tip.style.left = `${clamp(event.clientX - frame.left + 14, 0, frame.width - tip.offsetWidth)}px`;
      tip.style.top = `${event.clientY - frame.top + (fitsBelow ? 16 : -8 - tip.offsetHeight)}px`;
    }
    if (zone !== pointed) {
      pointed = zone;
      outline(".pointed", zone);
      if (chosen === undefined) describe();
    }
  }

  // By its name or its label: as it is spelt, or else whatever its capitals and accents.
  function find(sought) {
    const { compare } = new Intl.Collator("en", { sensitivity: "base" });
    const tests = [name => name === sought, name => !compare(name, sought)];
    return tests.flatMap(test => [data.zones.findIndex(test), data.labels.findIndex(test)]).find(n => n >= 0) ?? -1;
  }

  const [closer, further, everything] = all(".zoom button");
  closer.onclick = () => zoomBy(2);
  further.onclick = () => zoomBy(0.5);
  everything.onclick = close;
  for (const menu of MENUS) form[menu].onchange = () => choose(menu);
  form.zone.onchange = () => {
    const zone = find(form.zone.value.trim());
    form.zone.setCustomValidity(zone < 0 && form.zone.value ? "The map has no such zone." : "");
    if (form.zone.reportValidity() && zone >= 0) goTo(zone);
  };
  form.zone.oninput = () => form.zone.setCustomValidity("");
  form.onsubmit = event => event.preventDefault();
  window.addEventListener("resize", () => zoomBy(1));

  all(".zones title").forEach(title => title.remove()); // the tips of a page without scripts
  form.hidden = one(".zoom").hidden = false;
  fillMenus();
  show(layer);
  zoomBy(1);
})();
