// The 3D view's controls. Without WebGL it does nothing, and the page keeps its still pictures.

const RADIANS_PER_PIXEL = 0.008, KEY_RADIANS = 0.15, ZOOM_STEP = 1.25, ZOOMS = [0.5, 8];
const SITE_ZOOM = 1.9, FLIGHT_MS = 450, VEIL = 0.6, THIN_VEIL = 0.25, PIN_PIXELS = 26;
const SITE_LEVEL = 0.4;  // Of a chosen site's own peak.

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
  const owners = atob(data.owners);  // A byte for each voxel: the number of its site.
  const pins = [...document.querySelectorAll(".pin")];
  const home = { axes: data.axes, centre: [0, 0, 0], zoom: data.zoom };
  let camera = home, flight = null, isDue = false, layers = [], builtFor = null, chosen = 0;

  function isIn(site, i) {
    return owners.charCodeAt(i) === site;
  }

  // A site that is chosen is the only difference that is drawn.
  function layersOf(state) {
    const extra = whole.map((v, i) => (state && !(states.charCodeAt(i) >> state & 1) ? 0 : v));
    const shown = chosen ? extra.map((v, i) => v * isIn(chosen, i)) : extra;
    return [
      { name: "extra", field: shown, shownBy: "show-difference", level: "difference-level" },
      { name: "missing", field: shown.map((v) => -v), shownBy: "show-difference", level: "difference-level" },
      { name: "map", field: homolog.map((v, i) => v + extra[i]), shownBy: "show-map", level: "surface-level" },
      { name: "homolog", field: homolog, shownBy: "show-homolog", level: "surface-level" },
    ];
  }

  function draw() {
    isDue = false;
    if (flight) fly();
    const state = byId("state")?.value ?? "";
    if (builtFor !== `${chosen} ${state}`) layers = layersOf(state);
    builtFor = `${chosen} ${state}`;
    const shown = layers.filter((layer) => byId(layer.shownBy).checked);
    for (const layer of shown) {
      const level = byId(layer.level).valueAsNumber;
      if (level !== layer.builtAt) scene.setSurface(layer.name, surfaceOf(layer.field, data.size, level));
      layer.builtAt = level;
    }
    const veil = chosen ? THIN_VEIL : VEIL;
    scene.draw(camera, shown.map(({ name, shownBy }) => ({
      name,
      colour: data.colours[name],
      opacity: shownBy === "show-difference" || shown.length === 1 ? 1 : veil,
    })));
    const taken = [];
    pins.forEach((pin, index) => place(pin, index, taken));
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

  // A pin steps down past any that is already there. That of a chosen site stands beside it.
  function place(pin, index, taken) {
    const offset = data.sites[index].map((value, i) => value - camera.centre[i]);
    const [x, y] = scene.scaleOf(camera).map((scale, i) => scale * dot(camera.axes[i], offset));
    const aside = index + 1 === chosen ? 2 * PIN_PIXELS : 0;
    const at = [canvas.clientWidth * (1 + x) / 2 + aside, canvas.clientHeight * (1 - y) / 2 - aside];
    while (taken.some(([left, top]) => Math.hypot(left - at[0], top - at[1]) < PIN_PIXELS)) at[1] += 2;
    pin.hidden = Math.max(Math.abs(x), Math.abs(y)) > 1 || (chosen > 0 && index + 1 !== chosen);
    if (!pin.hidden) taken.push(at);
    [pin.style.left, pin.style.top] = at.map((pixels) => `${pixels}px`);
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
    chosen = number;
    for (const each of document.querySelectorAll("[data-site]")) {
      each.classList.toggle("chosen", Number(each.dataset.site) === number);
    }
  }

  for (const each of document.querySelectorAll("[data-site]")) {
    each.addEventListener("click", () => {
      choose(Number(each.dataset.site));
      const peak = whole.reduce((most, v, i) => (isIn(chosen, i) ? Math.max(most, Math.abs(v)) : most), 0);
      byId("difference-level").value = SITE_LEVEL * peak;
      byId("show-difference").checked = true;
      if (byId("state")) byId("state").value = "";
      flight = { from: camera, centre: data.sites[chosen - 1], began: performance.now() };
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
  byId("home").addEventListener("click", () => { byId("controls").reset(); choose(0); move(home); });
  addEventListener("pageshow", redraw);  // A browser may restore the controls, after Back.
  for (const type of ["input", "change"]) byId("viewer").addEventListener(type, redraw);
  addEventListener("resize", redraw);
  document.body.classList.add("has-viewer");
  draw();
}

for (const button of document.querySelectorAll(".copy")) {
  button.addEventListener("click", async () => {
    const command = button.previousElementSibling;
    getSelection().selectAllChildren(command);
    try {
      await navigator.clipboard.writeText(command.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";  // The browser keeps the clipboard to itself.
    }
  });
}

startViewer();
