// Shows status.json. Text goes in as text, never as markup.

import { drawCells, drawHistory, median } from "./charts.js";

const POLL_MS = 1000, HISTORY_MS = 4000, PATIENCE_MS = 4000;
const MOST_TILES = 24;
const UNKNOWN = "–";

const fixed = (value, places, unit) => (value === null ? UNKNOWN : `${value.toFixed(places)}\u00a0${unit}`);
const percent = (value, places = 0) => fixed(value === null ? null : 100 * value, places, "%");
const kilo = (value, unit) =>
  value >= 1000 ? fixed(value / 1000, value < 1e4 ? 2 : 1, `k${unit}`) : fixed(value, value < 10 ? 1 : 0, unit);
const magnitude = (value) => (value === null ? null : Math.abs(value));
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const capital = (text) => `${text[0].toUpperCase()}${text.slice(1)}`;
const sentence = (text) => `${capital(text)}.`;
const bounds = (low, high) => (low === null ? "" : `Likely ${(100 * low).toFixed(0)} to ${percent(high)}`);

const SCALES = {
  voltage_v: { factor: 1, least: 0.04, show: (value) => fixed(value, 3, "V") },
  soc: { factor: 100, least: 4, show: (value) => percent(value, 1) },
  soh: { factor: 100, least: 4, show: (value) => percent(value, 1) },
  power_w: { factor: 1, least: 4 },
  cell_v: { factor: 1, least: 0.04 },
  temperature_c: { factor: 1, least: 4 },
};
const QUANTITY_WORDS = { voltage_v: "voltage", soc: "charge", soh: "health" };

const chosen = { quantity: "voltage_v", span: "600", allCells: false, string: "" };
let status = null, past = null, heardAt = 0, pastAt = 0, trouble = "";

const byId = (id) => document.getElementById(id);

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// What has not changed is left alone, so that a selection survives and a screen reader does not repeat it.
function put(id, ...children) {
  const fresh = make("div", "", ...children);
  if (byId(id).innerHTML !== fresh.innerHTML) byId(id).replaceChildren(...fresh.childNodes);
}

function putRows(id, rows) {
  put(id, ...rows.flatMap(([name, value, tone = ""]) => [make("dt", "", name), make("dd", tone, value)]));
}

function duration(seconds) {
  const minutes = Math.round(seconds / 60), hours = Math.floor(minutes / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (hours >= 48) return `${Math.round(hours / 24)} days`;
  return hours ? `${hours} h ${minutes % 60} min` : `${minutes} min`;
}

function cellList(cells) {
  const more = cells.length > 6 ? ` and ${cells.length - 6} more` : "";
  return `cell${cells.length > 1 ? "s" : ""}\u00a0${cells.slice(0, 6).join(", ")}${more}`;
}

const titled = ({ title, string, cells }) =>
  [title, string && `string ${string}`, cells.length && cellList(cells)].filter(Boolean).join(", ");

// Whose board and cells are shown: the pack's, or in a bank one string's.
const viewed = () => status.strings.find(({ name }) => name === chosen.string) ?? status.strings[0] ?? status;
const ofViewed = (title) => (status.strings.length ? `${title} of string ${viewed().name}` : title);
const isOut = ({ standing }) => !["connected", "starting"].includes(standing);

function verdict() {
  if (trouble) return ["Not live", "trip"];
  if (status.faults.length) return [`⚠ ${count(status.faults.length, "fault")}`, status.faults[0].severity];
  if (status.state === "starting") return ["Waiting for readings", "warning"];
  if (status.state === "degraded") return ["Readings missing", "warning"];
  if (status.strings.some(isOut)) return [`⚠ ${count(status.strings.filter(isOut).length, "string")} out`, "warning"];
  if (status.links.some((link) => !link.up)) return ["A link is down", "warning"];
  return ["✓ No faults", "good"];
}

function showVerdict() {
  const [words, tone] = verdict();
  put("verdict", words);
  byId("verdict").className = tone;
  document.title = [trouble || !status ? words : percent(status.soc_shown), status?.name ?? "Battery"].join(" · ");
  document.body.classList.toggle("stale", Boolean(trouble));
  byId("stale").hidden = !trouble;
  const age = status ? ` These numbers are ${duration((Date.now() - heardAt) / 1000)} old.` : "";
  put("stale", trouble && `${trouble}${age} Trying again.`);
}

function faultCard(fault, index, faults) {
  const repeats = index > 0 && faults[0].fault === "thermal_runaway";
  const cause = fault.cells.length > 1 ? `in cell ${fault.cells[0]}, ${fault.cause}` : fault.cause;
  const latch = fault.latches ? " It stays until cleared with “bms faults --state DIR --clear”." : "";
  return make("article", fault.severity,
    make("h3", "", `${fault.severity === "trip" ? "Alarm" : "Warning"} · ${titled(fault)}`),
    make("p", "", make("b", "", repeats ? "" : fault.advice)),
    make("p", "", `${sentence(cause)} ${fault.effect}${latch}`));
}

function showCharge() {
  const { soc_shown: soc, soc_lo: low, soc_hi: high, time_to_empty_s: empty, time_to_full_s: full } = status;
  put("soc", percent(soc));
  const end = empty !== null ? `Empty in ${duration(empty)}` : full !== null ? `Full in ${duration(full)}` : "";
  put("outlook", status.current_a === null || !end ? "" : `${end} at the recent pace`);
  const within = (share) => `${100 * Math.min(1, Math.max(0, share))}%`;
  byId("fill").style.width = within(soc);
  byId("fill").classList.toggle("low", soc < 0.15);
  byId("band").hidden = soc === null;
  Object.assign(byId("band").style, { left: within(low), width: within(high - low) });
  const advice = status.full_charge_wanted ? " A full charge would narrow this." : "";
  put("bounds", soc === null ? "The cells have not been read yet." : `${bounds(low, high)}, with ${kilo(status.energy_wh, "Wh")} left.${advice}`);
  byId("board-soc").hidden = status.board_soc === null;
  put("board-soc", `The board's own count is ${percent(status.board_soc)}.`);
  const { stage, voltage_v: asked, reason } = status.charge;
  put("stage", ...(stage ? [capital(stage), make("b", "", `asking for ${fixed(asked, 1, "V")}`)] : []));
  put("stage-reason", reason ? capital(reason) : "");
}

function stringTile(string) {
  const { current_a: current, cell_min_v: lowest, limits, faults } = string;
  const row = (name, value) => make("span", "row", make("span", "", name), value);
  const tile = make("button", `string ${faults[0]?.severity ?? (isOut(string) ? "warning" : "")}`,
    row(make("b", "", string.name), make("b", "", percent(string.soc_shown))),
    row(capital(string.standing_words), faults.length ? `⚠ ${count(faults.length, "fault")}` : ""),
    row(current < 0 ? "Charging" : current > 0 ? "Discharging" : "Current", fixed(magnitude(current), 1, "A")),
    row("Share of a change", percent(string.share)),
    row("Charge limit", fixed(limits.charge.current_a, 0, "A")),
    row("Discharge limit", fixed(limits.discharge.current_a, 0, "A")),
    row("Health", `${percent(string.soh)} · ${fixed(string.capacity_ah, 0, "Ah")}`),
    row("Cells", lowest === null ? UNKNOWN : `${lowest.toFixed(3)} to ${fixed(string.cell_max_v, 3, "V")}`),
    row("Warmest", fixed(string.temperature_max_c, 1, "°C")));
  tile.value = string.name;
  tile.setAttribute("aria-current", string === viewed());
  return tile;
}

// The buttons themselves stay, so that the keyboard's focus survives a refresh.
function showStrings() {
  const tiles = status.strings.map(stringTile), shown = byId("strings").children;
  byId("string-card").hidden = !tiles.length;
  if (tiles.length !== shown.length) return byId("strings").replaceChildren(...tiles);
  tiles.forEach((tile, index) => {
    for (const { name, value } of tile.attributes) shown[index].setAttribute(name, value);
    if (shown[index].innerHTML !== tile.innerHTML) shown[index].replaceChildren(...tile.childNodes);
  });
}

function showBoard() {
  const { board } = viewed();
  put("board-title", ofViewed("Protection board"));
  const position = (on) => (on ? "Closed" : "Open: no current can pass");
  const listed = (items) => items.join(", ") || "None";
  const rows = [
    ["Charge switch", board.charge_on, position],
    ["Discharge switch", board.discharge_on, position],
    ["Alarms", board.alarms, listed],
    ["Cells being balanced", board.balancing_cells, listed],
    ["Capacity setting", board.rated_capacity_ah, (capacity) => fixed(capacity, 1, "Ah")],
  ].filter(([, value]) => value !== null);
  byId("board-card").hidden = !rows.length;
  putRows("board", rows.map(([label, value, words]) => [label, words(value)]));
}

function showPack() {
  const { current_a: current, temperature_min_c: coldest, temperature_max_c: warmest } = status;
  const resting = Math.abs(current) <= (status.capacity_ah ?? 0) / 500;
  put("name", status.name);
  const strings = status.strings.length ? `${count(status.strings.length, "string")} of ` : "";
  put("about", `${strings}${count(status.series, "cell")} in series · up ${duration(status.time_s)}`);
  put("flow", current === null ? "Current unknown" : resting ? "Resting" : current > 0 ? "Discharging" : "Charging");
  put("power", kilo(magnitude(status.power_w), "W"));
  putRows("readings", [
    ["Voltage", fixed(status.voltage_v, 2, "V")],
    ["Current", fixed(magnitude(current), 2, "A")],
    ["Temperature", `${coldest === warmest ? "" : `${coldest.toFixed(1)} to `}${fixed(warmest, 1, "°C")}`],
    ["Charged in all", kilo(status.energy_in_wh, "Wh")],
    ["Discharged in all", kilo(status.energy_out_wh, "Wh")],
  ]);
  put("soh", percent(status.soh));
  put("soh-bounds", bounds(status.soh_lo, status.soh_hi));
  put("learning", status.learning.join(" "));
  putRows("health", [
    ["Capacity", fixed(status.capacity_ah, 1, "Ah")],
    ["Rated", fixed(status.rated_capacity_ah, 1, "Ah")],
    ["Lost to imbalance", fixed(status.imbalance_ah, 1, "Ah")],
    ["Cycles seen", status.cycles?.toFixed(1) ?? UNKNOWN],
  ]);
  showBoard();
  put("limits", ...Object.entries(status.limits).flatMap(([direction, limit]) => [
    make("p", "lead", direction === "charge" ? "Charge" : "Discharge",
      make("b", "", `${fixed(limit.current_a, 1, "A")} · ${kilo(limit.power_w, "W")}`)),
    make("p", "soft", limit.cell ? `${limit.why} (cell ${limit.cell})` : limit.why),
  ]));
}

// For each cell that stands out, its tone and the words that say why.
function cellMarks() {
  const marks = new Map();
  const mark = (cell, tone, words) => {
    if (!marks.has(cell)) marks.set(cell, { tone, words: [] });
    marks.get(cell).words.push(words);
  };
  for (const fault of viewed().faults) {
    for (const cell of fault.cells) if (!marks.has(cell)) mark(cell, fault.severity, `⚠ ${fault.title}`);
  }
  for (const { cell, quantity, from_median: distance } of viewed().outliers) {
    mark(cell, "warning", `${distance > 0 ? "▲ High" : "▼ Low"} ${QUANTITY_WORDS[quantity]}`);
  }
  return marks;
}

function cellTile(cell, mark) {
  const [voltage, soc, soh] = ["voltage_v", "soc", "soh"].map((name) => SCALES[name].show(viewed().cells[name][cell - 1]));
  const row = (name, value) => make("p", "", make("span", "", name), value);
  return make("div", `cell ${mark?.tone ?? ""}`,
    row(make("b", "", `#${cell}`), make("b", "", voltage)), row("charge", soc), row("health", soh),
    ...(mark?.words ?? []).map((words) => make("p", "", make("strong", "", words))));
}

function showCells() {
  const { cells } = viewed();
  byId("cell-card").hidden = !cells;
  if (!cells) return;
  put("cell-title", ofViewed("Cells"));
  const values = cells[chosen.quantity], scale = SCALES[chosen.quantity], marks = cellMarks();
  const known = values.filter((value) => value !== null), numbers = values.map((_, index) => index + 1);
  const few = values.length <= MOST_TILES, marked = numbers.filter((cell) => marks.has(cell));
  const extreme = (value) => `${scale.show(value)} (#${values.indexOf(value) + 1})`;
  const compared = known.length > 1;
  const range = `Lowest ${extreme(Math.min(...known))}, median ${scale.show(median(values))}, highest ${extreme(Math.max(...known))}.`;
  put("cell-note", ...(compared ? [marked.length ? `Look at ${cellList(marked)}. ` : "No cell stands out. ", make("span", "soft", range)] : []));
  byId("quantity").hidden = values.length < 2;
  byId("cell-chart").toggleAttribute("hidden", values.length < 2);
  const outliers = viewed().outliers.filter((outlier) => outlier.quantity === chosen.quantity);
  drawCells(byId("cell-chart"), values, new Map(outliers.map((outlier) => [outlier.cell, outlier.from_median])), scale);
  put("cells", ...(few || chosen.allCells ? numbers : marked.slice(0, MOST_TILES)).map((cell) => cellTile(cell, marks.get(cell))));
  byId("all-cells").hidden = few;
  put("all-cells", chosen.allCells ? "Show only those that stand out" : `Show all ${values.length} cells`);
}

function linkRow(link) {
  if (!link.up) return [link.name, `✕ Down: ${link.problem}`, "trip"];
  const counts = ["received", "sent", "rejected", "dropped"].filter((name) => link[name]);
  return [link.name, counts.length ? `✓ ${counts.map((name) => `${link[name].toLocaleString("en")} ${name}`).join(", ")}` : "Silent"];
}

function showHistory() {
  for (const svg of byId("charts").querySelectorAll("svg")) {
    drawHistory(svg, past.time_s, past[svg.dataset.quantity], SCALES[svg.dataset.quantity], duration);
  }
  const ago = (event) => `${duration(Math.max(0, status.time_s - event.time_s))} ago`;
  const mark = (event) => (event.raised ? "⚠ " : event.note ? "" : "✓ Cleared: ");
  const rows = past.events.map((event) => [ago(event), mark(event) + titled(event)]);
  putRows("events", rows.length ? rows : [["None in this run", ""]]);
}

function show() {
  if (status || trouble) showVerdict();
  if (!status) return;
  document.querySelector("main").hidden = false;
  put("faults", ...status.faults.map(faultCard));
  showCharge();
  showPack();
  showStrings();
  showCells();
  putRows("links", [...status.links.map(linkRow), ["Missed ticks", `${status.overruns}`]]);
  if (past) showHistory();
}

async function load(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!reply.ok) throw reply;
  return reply.json();
}

async function refresh() {
  try {
    [status, heardAt, trouble] = [await load("status.json"), Date.now(), ""];
    if (`${past?.span_s}` !== chosen.span || Math.abs(Date.now() - pastAt) > HISTORY_MS) {
      [past, pastAt] = [await load(`history/${chosen.span}.json`), Date.now()];
    }
  } catch (error) {
    trouble = error.status === 503 ? "The battery monitor has stalled." : "No answer from the battery monitor.";
  }
  show();
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

for (const choice of ["quantity", "span"]) {
  byId(choice).addEventListener("click", ({ target }) => {
    if (!target.value) return;
    chosen[choice] = target.value;
    for (const button of byId(choice).children) button.setAttribute("aria-pressed", button === target);
    show();
  });
}
byId("strings").addEventListener("click", ({ target }) => {
  chosen.string = target.closest("button")?.value ?? chosen.string;
  show();
});
byId("all-cells").addEventListener("click", () => {
  chosen.allCells = !chosen.allCells;
  show();
});
// A phone that wakes must not show old numbers as live while it asks for new ones.
document.addEventListener("visibilitychange", () => {
  if (status && Date.now() - heardAt > PATIENCE_MS) trouble ||= "The page was asleep.";
  show();
});
addEventListener("resize", show);
poll();
