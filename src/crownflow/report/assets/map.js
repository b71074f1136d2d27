// The report's map. Coordinates are metres from the survey's south-west corner, so Leaflet needs no projection.
"use strict";

const data = JSON.parse(document.getElementById("map-data").textContent);
const columns = data.trees.columns;
const outlineBytes = Uint8Array.from(atob(data.trees.outlines), (letter) => letter.charCodeAt(0));
const outlines = new Int16Array(outlineBytes.buffer); // centimetres from each tree's point
const firstCorners = [0];
for (const count of data.trees.corners) firstCorners.push(firstCorners.at(-1) + count);

const DETAIL_ZOOM = -0.5; // below about 0.7 screen pixels a metre, crowns are specks
const UNKNOWN_COLOUR = "#cfd6d2";
const CLASS_COLOURS = ["#ffe14d", "#4cc9f0", "#ff4f9a", "#b8f25a", "#ff9a3d", "#b79cff", "#4dffd2", "#ff6b5e"];
const CLASS_COLUMNS = ["species", "street", "in_register", "stem_equation", "origin"];
const OUTCOMES = { hit: ["Hit", "#4cc9f0"], miss: ["Miss", "#ffb02e"], false: ["False", "#ff4f9a"] };
const LABELS = {
  height_m: "Height (m)",
  crown_diameter_m: "Crown diameter (m)",
  crown_area_m2: "Crown area (m²)",
  score: "Score",
  dead_probability: "Probability that it is dead",
  street: "Street tree",
  row_id: "Row",
  species: "Species",
  species_raw: "Species before the row's vote",
  species_confidence: "Agreement of its pixels",
  dbh_cm: "Stem diameter (cm)",
  dbh_low_cm: "80% interval from (cm)",
  dbh_high_cm: "80% interval to (cm)",
  biomass_kg: "Biomass (kg)",
  carbon_kg: "Carbon (kg)",
  stem_equation: "Stem equation",
  crown_base_m: "Crown base (m)",
  crown_volume_m3: "Crown volume (m³)",
  in_register: "In the register",
  origin: "Origin",
  status: "Status",
  canopy_height_m: "Canopy at the stem (m)",
  top_distance_m: "Distance to its top (m)",
  count: "Trees",
  spacing: "Spacing (m)",
  gaps: "Gaps",
  reason: "Reason",
  tree_probability: "Probability of a tree",
};
const DARK = "#10201a";
const FEATURES = {
  rows: { title: "Row of trees", colour: "#c4a8ff", mark: "line", style: { color: "#c4a8ff", weight: 2 } },
  gaps: { title: "Gap in a row", colour: "#fff", mark: "ring", style: { color: DARK, weight: 2.5, radius: 6 } },
  left_out: { title: "Drawn, but left out", colour: "#ff9a3d", mark: "", style: { color: "#fff", weight: 1, radius: 5 } },
  rejected: { title: "Rejected detection", colour: "#ff3b30", mark: "", style: { color: "#fff", weight: 1, radius: 4 } },
  register: {
    title: "Register",
    statuses: { found: "#4cc9f0", hidden: "#ffe14d", not_seen: "#ff3b30", outside: UNKNOWN_COLOUR },
    style: { color: DARK, weight: 1, radius: 4 },
  },
  change: {
    title: "Change",
    statuses: { lost: "#ff3b30", new: "#4dffd2", unsure: "#ffe14d" },
    style: { color: "#fff", weight: 2, radius: 6.5 },
  },
};

const control = (id) => document.getElementById(id);
const boundsOf = ([left, bottom, right, top]) => L.latLngBounds([bottom, left], [top, right]);
const asText = (value) => (typeof value === "boolean" ? (value ? "Yes" : "No") : String(value));

// Strings become text nodes, so no value from the data is ever read as HTML.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Colours and legends

function rampColour(ramp, value) {
  const last = ramp.colours.length - 1;
  const position = Math.min(Math.max((value - ramp.low) / (ramp.high - ramp.low), 0), 1) * last;
  const stop = Math.min(Math.floor(position), last - 1);
  const channel = (index, start) => parseInt(ramp.colours[index].slice(start, start + 2), 16);
  const mix = (start) => channel(stop, start) + (channel(stop + 1, start) - channel(stop, start)) * (position - stop);
  return `rgb(${[1, 3, 5].map(mix).map(Math.round)})`;
}

function swatch(background, className = "") {
  const node = element("i", className);
  node.style.background = background;
  return node;
}

function classKey(label, classes) {
  return element("span", "key", element("b", "", label), ...classes.flatMap(([name, colour]) => [swatch(colour), name]));
}

function rampKey(ramp) {
  if (ramp.classes.length) return classKey("", ramp.classes.map((name, index) => [name, ramp.colours[index]]));
  const bar = swatch(`linear-gradient(to right, ${ramp.colours})`, "ramp");
  return element("span", "key", element("b", "", ramp.label), String(ramp.low), bar, `${ramp.high} ${ramp.unit}`);
}

function byRamp(name, ramp) {
  const colour = (tree) => (columns[name][tree] === null ? UNKNOWN_COLOUR : rampColour(ramp, columns[name][tree]));
  return { label: ramp.label, colour, key: rampKey(ramp) };
}

function byClass(name) {
  const counts = new Map();
  for (const value of columns[name]) if (value !== null) counts.set(value, (counts.get(value) ?? 0) + 1);
  const commonest = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a)).slice(0, CLASS_COLOURS.length);
  const colour = (tree) => CLASS_COLOURS[commonest.indexOf(columns[name][tree])] ?? UNKNOWN_COLOUR;
  const classes = commonest.map((value, index) => [asText(value), CLASS_COLOURS[index]]);
  return { label: LABELS[name], colour, key: classKey(LABELS[name], [...classes, ["Other or unknown", UNKNOWN_COLOUR]]) };
}

const colourings = [
  ...Object.entries(data.ramps).filter(([name]) => name in columns).map(([name, ramp]) => byRamp(name, ramp)),
  ...CLASS_COLUMNS.filter((name) => name in columns).map(byClass),
];

// Layers

const map = L.map("map", {
  crs: L.CRS.Simple,
  renderer: L.canvas({ padding: 0.2 }),
  minZoom: -16,
  maxZoom: 6,
  zoomSnap: 0,
  scrollWheelZoom: false, // until the map is clicked, so that the page can be scrolled past it
});
map.on("focus click", () => map.scrollWheelZoom.enable());
map.attributionControl.setPrefix("Leaflet");
L.control.scale({ imperial: false }).addTo(map);
map.createPane("pictures").style.zIndex = 300;

function lazy(build) {
  let built;
  return () => (built ??= build());
}

function overlays(backdrop, zIndex) {
  const options = { pane: "pictures", zIndex, className: backdrop.ramp ? "blocky" : "" };
  return backdrop.pictures.map(({ box, url }) => L.imageOverlay(url, boundsOf(box), options));
}

const pointOf = (tree) => data.trees.xy.slice(2 * tree, 2 * tree + 2);

function openPopup(latlng, title, values, point) {
  const position = point?.map((metres, axis) => ((metres + data.origin[axis]) / data.unit).toFixed(1)).join(", ");
  const rows = [...values, ["x, y", position ?? null]]
    .filter(([, value]) => value !== null)
    .map(([name, value]) => element("div", "", element("dt", "", LABELS[name] ?? name), element("dd", "", asText(value))));
  map.openPopup(element("div", "", element("b", "", title), element("dl", "pairs", ...rows)), latlng, { minWidth: 230 });
}

function crown(tree) {
  const [x, y] = pointOf(tree);
  const corners = Array.from({ length: data.trees.corners[tree] }, (_, corner) => {
    const at = 2 * (firstCorners[tree] + corner);
    return [y + outlines[at + 1] / 100, x + outlines[at] / 100];
  });
  return L.polygon(corners, { tree, fillOpacity: 0.08, smoothFactor: 0.3 });
}

function crownLayer(area) {
  return L.featureGroup(area.trees.map(crown)).on("click", ({ propagatedFrom, latlng }) => {
    const { tree } = propagatedFrom.options;
    const values = Object.keys(columns).filter((name) => name !== "tree_id").map((name) => [name, columns[name][tree]]);
    openPopup(latlng, `Tree ${columns.tree_id[tree]}`, values, pointOf(tree));
  });
}

function featureLayer(name) {
  const { title, colour, statuses, style } = FEATURES[name];
  const { shapes, values } = data.features[name];
  return L.featureGroup(shapes.map((shape, index) => {
    const path = shape.map(([x, y]) => [y, x]);
    const point = path.length === 1 ? shape[0] : undefined;
    const fillColor = statuses?.[values[index].status] ?? colour;
    const layer = point ? L.circleMarker(path[0], { ...style, fillColor, fillOpacity: 1 }) : L.polyline(path, style);
    return layer.on("click", ({ latlng }) => openPopup(latlng, title, Object.entries(values[index]), point));
  }));
}

function matchLayer(area) {
  const dot = { radius: 4.5, color: DARK, weight: 1, fillOpacity: 1, interactive: false };
  const marks = area.matches.map(([x, y], index) =>
    L.circleMarker([y, x], { ...dot, fillColor: OUTCOMES[area.outcomes[index]][1] }));
  return L.featureGroup(marks);
}

const areas = data.areas.map((area, index) => {
  const bounds = boundsOf(area.box);
  const pin = { radius: 7, color: DARK, weight: 1.5, fillColor: "#ffe14d", fillOpacity: 1 };
  return {
    bounds,
    crowns: lazy(() => crownLayer(area)),
    matches: lazy(() => matchLayer(area)),
    outline: L.rectangle(bounds, { color: "#fff", weight: 1, fill: false, interactive: false }),
    pin: L.circleMarker(bounds.getCenter(), pin).bindTooltip(`Area ${index + 1}`).on("click", () => visit(index)),
  };
});
const features = Object.keys(FEATURES).filter((name) => name in data.features).map((name) => {
  const { title, colour, mark, statuses } = FEATURES[name];
  const key = statuses ? classKey(title, Object.entries(statuses)) : element("span", "key", swatch(colour, mark), title);
  return { name, layer: lazy(() => featureLayer(name)), key };
});
const backdrops = data.backdrops.map((backdrop) => overlays(backdrop, 2));
const [density] = overlays(data.density, 1);
const plotDot = { radius: 3, stroke: false, fillColor: "#a3c9a0", fillOpacity: 0.9, interactive: false };
const plots = L.featureGroup(data.scattered ? data.tiles.map((box) => L.circleMarker(boundsOf(box).getCenter(), plotDot)) : []);
const wholeInDetail = data.complete && !data.scattered;

// Only what is in view is on the map, which keeps panning quick.

let drawn = new Set();

function paint(area, colouring) {
  const weight = Math.min(Math.max(0.6 + 0.4 * Math.round(map.getZoom()), 0.7), 2.2);
  if (area.colouring === colouring && area.weight === weight) return;
  area.crowns().eachLayer((layer) => layer.setStyle({ weight, color: colouring.colour(layer.options.tree) }));
  Object.assign(area, { colouring, weight });
}

function redraw() {
  const view = map.getBounds().pad(0.2);
  const near = wholeInDetail || map.getZoom() >= DETAIL_ZOOM;
  const backdrop = control("backdrop").selectedIndex;
  const colouring = colourings[control("colouring").selectedIndex];
  const withMatches = control("matches")?.checked;
  const inView = areas.filter((area) => view.intersects(area.bounds));
  const layers = [];
  const keys = [];
  if (near) {
    layers.push(...(backdrops[backdrop] ?? []).filter((overlay) => view.intersects(overlay.getBounds())));
    if (!data.complete) layers.push(...inView.map((area) => area.outline));
    if (colouring) {
      inView.forEach((area) => paint(area, colouring));
      layers.push(...inView.map((area) => area.crowns()));
      keys.push(colouring.key);
    }
    if (withMatches) {
      layers.push(...inView.map((area) => area.matches()));
      keys.push(classKey("Against the reference", Object.values(OUTCOMES)));
    }
    if (data.backdrops[backdrop]?.ramp) keys.push(rampKey(data.backdrops[backdrop].ramp));
  } else {
    layers.push(plots, ...areas.map((area) => area.pin));
    keys.push(classKey("", [["Click for detail", "#ffe14d"]]));
  }
  if (!backdrops[backdrop] || !(data.scattered || wholeInDetail)) {
    layers.push(density.setOpacity(near && backdrops[backdrop] ? 0.2 : 1));
    keys.push(rampKey(data.density.ramp));
  }
  const checked = features.filter(({ name }) => control(name).checked && (near || name === "rows"));
  layers.push(...checked.map(({ layer }) => layer()));
  keys.push(...checked.map(({ key }) => key));
  const wanted = new Set(layers);
  for (const layer of drawn) if (!wanted.has(layer)) layer.remove();
  for (const layer of wanted) if (!drawn.has(layer)) layer.addTo(map);
  drawn = wanted;
  checked.forEach(({ name, layer }) => (name === "rows" ? layer().bringToBack() : layer().bringToFront()));
  if (!near) areas.forEach((area) => area.pin.bringToFront());
  if (near && withMatches) inView.forEach((area) => area.matches().bringToFront());
  control("legend").replaceChildren(...keys);
}

function show(bounds) {
  map.closePopup();
  map.fitBounds(bounds, { animate: false, padding: [12, 12] });
}

function visit(index) {
  control("area").selectedIndex = (index + areas.length) % areas.length;
  show(areas[control("area").selectedIndex].bounds);
}

function offer(id, labels, onChange) {
  control(id).append(...labels.map((label) => new Option(label)));
  control(id).addEventListener("change", onChange);
}

offer("backdrop", [...data.backdrops, data.density].map(({ label }) => label), redraw);
offer("colouring", [...colourings.map(({ label }) => `By ${label.toLowerCase()}`), "Hidden"], redraw);
offer("area", areas.map((_, index) => `Area ${index + 1} of ${areas.length}`), () => visit(control("area").selectedIndex));
control("matches")?.addEventListener("change", redraw);
features.forEach(({ name }) => control(name).addEventListener("change", redraw));
control("previous").addEventListener("click", () => visit(control("area").selectedIndex - 1));
control("next").addEventListener("click", () => visit(control("area").selectedIndex + 1));
control("whole").addEventListener("click", () => show(boundsOf(data.extent)));
control("stepper").hidden = areas.length < 2;
map.on("moveend", redraw);
if (wholeInDetail || !areas.length) show(boundsOf(data.extent));
else visit(0);
