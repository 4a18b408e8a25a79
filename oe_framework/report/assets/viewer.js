// The 3D view's controls. Without WebGL it does nothing, and the page keeps its still pictures.

const RADIANS_PER_PIXEL = 0.008, KEY_RADIANS = 0.15, ZOOM_STEP = 1.25, ZOOMS = [0.5, 8];
const SITE_ZOOM = 1.9, FLIGHT_MS = 450, VEIL = 0.6;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const between = (a, b, share) => a.map((value, i) => value + share * (b[i] - value));

// Turns each of `vectors` about `axis`, which need not be a unit vector.
function turned(vectors, axis, angle) {
  const length = Math.hypot(...axis);
  if (length < 1e-9) return vectors;
  const unit = axis.map((value) => value / length), cos = Math.cos(angle), sin = Math.sin(angle);
  return vectors.map((v) => cross(unit, v).map(
    (side, i) => v[i] * cos + side * sin + unit[i] * dot(unit, v) * (1 - cos)));
}

function decoded(text, unit) {
  const bytes = atob(text), values = new Float32Array(bytes.length / 2);
  for (let i = 0; i < values.length; i++) {
    values[i] = unit * ((bytes.charCodeAt(2 * i + 1) << 24 >> 16) | bytes.charCodeAt(2 * i));
  }
  return values;
}

function startViewer() {
  const byId = (id) => document.getElementById(id);
  const canvas = byId("view"), scene = sceneOn(canvas);
  if (!scene) return;
  const data = JSON.parse(byId("maps").textContent);
  const homolog = decoded(data.homolog, data.unit), whole = decoded(data.difference, data.unit);
  const states = atob(data.states);  // A byte for each voxel, with a bit for each state.
  let layers = layersOf(whole);

  function layersOf(extra) {
    return [
      { name: "extra", field: extra, shownBy: "show-difference", level: "difference-level" },
      { name: "missing", field: extra.map((v) => -v), shownBy: "show-difference", level: "difference-level" },
      { name: "map", field: homolog.map((v, i) => v + extra[i]), shownBy: "show-map", level: "surface-level" },
      { name: "homolog", field: homolog, shownBy: "show-homolog", level: "surface-level" },
    ];
  }

  byId("state")?.addEventListener("change", ({ target: { value } }) => {
    layers = layersOf(value ? whole.map((v, i) => v * (states.charCodeAt(i) >> value & 1)) : whole);
    redraw();
  });

  const pins = [...document.querySelectorAll(".pin")];
  const home = { axes: data.axes, centre: [0, 0, 0], zoom: data.zoom };
  let camera = home, flight = null, isDue = false;

  function draw() {
    isDue = false;
    if (flight) fly();
    const shown = layers.filter((layer) => byId(layer.shownBy).checked);
    for (const layer of shown) {
      const level = byId(layer.level).valueAsNumber;
      if (level !== layer.builtAt) scene.setSurface(layer.name, surfaceOf(layer.field, data.size, level));
      layer.builtAt = level;
    }
    scene.draw(camera, shown.map(({ name, shownBy }) => ({
      name,
      colour: data.colours[name],
      opacity: shownBy === "show-difference" || shown.length === 1 ? 1 : VEIL,
    })));
    pins.forEach(place);
    for (const output of document.querySelectorAll("output")) {
      output.value = byId(output.htmlFor.value).valueAsNumber.toFixed(2);
    }
    canvas.setAttribute("aria-busy", Boolean(flight));
    if (flight) redraw();
  }

  function redraw() {
    canvas.setAttribute("aria-busy", true);
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  function place(pin, index) {
    const offset = data.sites[index].map((value, i) => value - camera.centre[i]);
    const [x, y] = scene.scaleOf(camera).map((scale, i) => scale * dot(camera.axes[i], offset));
    pin.style.left = `${50 + 50 * x}%`;
    pin.style.top = `${50 - 50 * y}%`;
    pin.hidden = Math.max(Math.abs(x), Math.abs(y)) > 1;
    pin.classList.toggle("behind", dot(camera.axes[2], data.sites[index]) < 0);
  }

  function move(change) {
    camera = { ...camera, ...change };
    flight = null;
    redraw();
  }

  function turn(right, down) {
    const axis = camera.axes[1].map((up, i) => right * up + down * camera.axes[0][i]);
    move({ axes: turned(camera.axes, axis, -Math.hypot(right, down)) });
  }

  function zoom(factor) {
    move({ zoom: Math.min(Math.max(camera.zoom * factor, ZOOMS[0]), ZOOMS[1]) });
  }

  function fly() {
    const { from, centre, began } = flight, eye = from.axes[2], axis = cross(eye, centre);
    const isStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
    const time = isStill ? 1 : Math.min((performance.now() - began) / FLIGHT_MS, 1);
    const share = time * time * (3 - 2 * time);
    camera = {
      axes: turned(from.axes, axis, share * Math.atan2(Math.hypot(...axis), dot(eye, centre))),
      centre: between(from.centre, centre, share),
      zoom: from.zoom + share * (SITE_ZOOM - from.zoom),
    };
    if (time === 1) flight = null;
  }

  function choose(number) {
    for (const each of document.querySelectorAll("[data-site]")) {
      each.classList.toggle("chosen", each.dataset.site === number);
    }
  }

  for (const each of document.querySelectorAll("[data-site]")) {
    each.addEventListener("click", () => {
      choose(each.dataset.site);
      byId("show-difference").checked = true;
      flight = { from: camera, centre: data.sites[each.dataset.site - 1], began: performance.now() };
      canvas.scrollIntoView({ block: "nearest" });
      redraw();
    });
  }

  let held = null;
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    held = event;
  });
  canvas.addEventListener("pointermove", (event) => {
    if (held?.pointerId !== event.pointerId) return;
    turn(RADIANS_PER_PIXEL * (event.clientX - held.clientX), RADIANS_PER_PIXEL * (event.clientY - held.clientY));
    held = event;
  });
  canvas.addEventListener("lostpointercapture", () => { held = null; });
  canvas.addEventListener("wheel", (event) => {
    if (document.activeElement !== canvas && !event.ctrlKey) return;  // The reader is scrolling past.
    event.preventDefault();
    zoom(ZOOM_STEP ** (-Math.sign(event.deltaY) / 2));
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!way) return;
    event.preventDefault();
    turn(KEY_RADIANS * way[0], KEY_RADIANS * way[1]);
  });
  canvas.addEventListener("webglcontextlost", () => document.body.classList.remove("has-viewer"));
  byId("zoom-in").addEventListener("click", () => zoom(ZOOM_STEP));
  byId("zoom-out").addEventListener("click", () => zoom(1 / ZOOM_STEP));
  byId("reset").addEventListener("click", () => { choose(null); move(home); });
  byId("viewer").addEventListener("input", redraw);
  addEventListener("resize", redraw);
  document.body.classList.add("has-viewer");
  draw();
}

startViewer();
