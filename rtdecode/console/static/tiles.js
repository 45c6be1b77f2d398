// The large figures, and the list of results. A figure about "now" is blank unless it is live.

import { conditionTile, lastBlockTile, nowTile, signed } from "./signal.js";
import { NONE, clock, fixed, percent } from "./words.js";

const MUCH_MOTION_MM = 0.5;
const MAX_LAG_VOLUMES = 20;
const MIN_TEXT_SHARE = 0.55;
const NONE_OF_THESE = "no class stands out of rest";
const STATUSES = { uncertain: "Uncertain", warmup: "Warming up", motion: "Motion", missing: "Missing" };
const TILES = { decoded, feedback, score, confidence, movement, snr, latency };
const SIGNAL_TILES = { ...TILES, decoded: nowTile, score: lastBlockTile, confidence: conditionTile };

export function showTiles(state, isLive) {
  const now = isLive ? state.latest : null;
  for (const [id, tile] of Object.entries(state.run?.shown ? SIGNAL_TILES : TILES)) {
    const { title, value = NONE, unit, share, note = "", warn } = state.run ? tile(state, now) : {};
    const [heading, output, meter, caption] = document.getElementById(id).children;
    output.parentElement.classList.toggle("warn", Boolean(warn));
    heading.dataset.usual ??= heading.textContent;
    heading.textContent = title ?? heading.dataset.usual;
    output.textContent = output.title = value;
    output.style.fontSize = "";
    caption.textContent = caption.title = note;
    if (unit && value !== NONE) output.dataset.unit = unit;
    else delete output.dataset.unit;
    if (share == null) meter.removeAttribute("value");
    else meter.value = share;
  }
  document.querySelectorAll("#tiles output").forEach(shrinkToFit);
}

// A long value is set smaller before any of it is cut off.
function shrinkToFit(output) {
  const share = output.clientWidth / output.scrollWidth;
  if (!(share < 1)) return;
  const size = parseFloat(getComputedStyle(output).fontSize);
  output.style.fontSize = `${size * Math.max(0.95 * share, MIN_TEXT_SHARE)}px`;
}

function decoded({ run }, now) {
  const warn = now && ["motion", "missing"].includes(now.status);
  if (!run.classes.length && !warn) return { note: "no model: recording only" };
  if (!now) return {};
  const scores = `confidence ${percent(now.confidence)} · L-score ${fixed(now.l_score, 2)}`;
  return {
    value: now.label ?? (now.reason === NONE_OF_THESE ? "None of these" : STATUSES[now.status]),
    share: now.confidence,
    note: now.confidence == null || now.reason === NONE_OF_THESE ? (now.reason ?? "") : scores,
    warn,
  };
}

function feedback({ service }, now) {
  if (service.paused || now?.feedback?.paused) return { value: "Paused", warn: true };
  if (!now?.feedback) return { note: now ? "none in this run" : "" };
  const { value, target, level, source } = now.feedback;
  const about = ["decoder", "strength"].includes(source) ? target && `for ${target}` : `from ${source}`;
  const notes = [level != null && `level ${level}`, value == null ? "nothing shown" : about];
  return { value: percent(value), share: value, note: notes.filter(Boolean).join(" · ") };
}

function score({ run, figures: { n_right, n_scored, n_undecided } }) {
  const kind = n_scored.trial ? "trial" : "block";
  const title = n_scored.trial ? "Trials right" : "Blocks right";
  const note = run.classes.length ? `chance ${percent(1 / run.classes.length)}` : "";
  if (!n_scored[kind]) return { title, note };
  if (n_undecided[kind] === n_scored[kind]) return { title, note: `all ${n_scored[kind]} withheld` };
  const share = n_right[kind] / n_scored[kind];
  const notes = [n_undecided[kind] && `${n_undecided[kind]} withheld`, note].filter(Boolean).join(" · ");
  return { title, value: `${n_right[kind]}`, unit: `of ${n_scored[kind]}`, share, note: notes };
}

function confidence({ run, figures }) {
  const usual = run.localizer_confidence;
  return {
    value: percent(figures.confidence),
    share: figures.confidence,
    note: usual == null ? "" : `localizer ${percent(usual)}`,
    warn: figures.confidence_is_low,
  };
}

function movement({ figures }, now) {
  return {
    value: fixed(now?.fd, 2),
    unit: "mm",
    share: now?.fd == null ? null : now.fd / MUCH_MOTION_MM,
    note: `mean ${fixed(figures.mean_fd_mm, 2)} · ${figures.statuses.motion ?? 0} spoiled`,
    warn: now?.fd > MUCH_MOTION_MM,
  };
}

function snr({ images }, now) {
  const note = now?.dvars == null ? "" : `DVARS ${fixed(now.dvars, 2)}%`;
  const isCurrent = now && images && now.volume - images.volume <= MAX_LAG_VOLUMES;
  return { value: fixed(isCurrent ? images.snr : null, 0), note };
}

function latency({ run, figures }, now) {
  const share = now && run.tr_s ? now.latency_ms / 1000 / run.tr_s : null;
  const ofTr = share == null ? "" : `${fixed(100 * share, 1)}% of TR · `;
  return {
    value: fixed(now?.latency_ms, now?.latency_ms < 100 ? 1 : 0),
    unit: "ms",
    share,
    note: `${ofTr}${figures.n_late} late`,
    warn: now?.late || share > 0.5,
  };
}

export function showResults(results, run) {
  const items = results.map(({ type, onset, target, label, confidence, right, mean }) => {
    const item = document.createElement("li");
    const [kind, sign] = right == null ? ["", "·"] : right ? ["right", "✓"] : ["wrong", "✕"];
    const expectsResult = run?.shown || run?.classes.length;
    const outcome = mean == null && expectsResult && (label ?? "no result");
    const found = right ? label : [target, outcome].filter(Boolean).join(" → ");
    // The number has a column of its own, which never shrinks.
    const number = mean != null ? `${signed(mean)} ${run.shown.unit}` : run?.classes.length ? percent(confidence) : "";
    item.className = kind;
    item.title = `${type} at ${onset} s: ${found} ${number}`.trim();
    for (const text of [sign, `${type} ${clock(onset)}`, found, number]) {
      item.appendChild(document.createElement("span")).textContent = text;
    }
    return item;
  });
  document.getElementById("results").replaceChildren(...items.reverse());
}
