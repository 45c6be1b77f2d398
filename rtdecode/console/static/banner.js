// The state of the service, and its alarms.

import { clock } from "./words.js";

const element = (id) => document.getElementById(id);
const LOST = {
  gone: ["✕ SERVICE GONE", "Nothing below is live. Look at the terminal of rtdecode serve."],
  unreachable: ["✕ SERVICE NOT ANSWERING", "Nothing below is live. Look at its terminal."],
  broken: ["✕ CONSOLE FAULT", "Nothing below is live, though decoding may go on. See the terminal."],
};
const ENDINGS = {
  ended: "ended",
  operator: "was ended by the operator",
  stopped: "was stopped",
  interrupted: "was interrupted",
};

export function showBanner(state) {
  const { service } = state;
  const lost = LOST[service.state];
  const [level, title] = lost ? ["bad", lost[0]] : headline(state);
  element("banner").className = level;
  if (element("state").textContent !== title) element("state").textContent = title;
  element("progress").textContent = lost ? lost[1] : progress(state);
  document.body.classList.toggle("lost", Boolean(lost));
  document.title = `${title} · rtdecode`;

  const pause = element("pause");
  pause.disabled = ["gone", "starting"].includes(service.state);
  pause.textContent = service.paused ? "Resume feedback" : "Pause feedback";
  pause.setAttribute("aria-pressed", Boolean(service.paused));
}

function headline({ service, run, latest }) {
  const paused = service.paused ? ", feedback paused" : "";
  switch (service.state) {
    case "running":
      if (!latest) return ["good", `● Run starting${paused}`];
      if (latest.status === "missing") return ["bad", "✕ VOLUME MISSING"];
      if (latest.late) return ["warn", `▲ Running late${paused}`];
      if (paused) return ["warn", "❚❚ Feedback paused"];
      if (run.shown) return ["good", latest.feedback ? "● Feedback run" : "● Measuring"];
      return ["good", run.model_checksum || run.classes.length ? "● Decoding" : "● Collecting"];
    case "silent":
      return ["bad", service.silent_s ? `✕ NO VOLUME FOR ${service.silent_s} s` : "✕ NO VOLUMES"];
    case "catching_up":
      return ["warn", "▲ Catching up"];
    case "loading":
      return ["", "○ Loading a model"];
    case "waiting":
      return [paused ? "warn" : "", `○ Waiting for a run${paused}`];
    default:
      return ["", "○ Starting"];
  }
}

function progress({ service, run, latest, figures }) {
  if (!run) {
    if (!service.classes) return "";
    if (service.classes.length) return `Ready for ${service.classes.join(", ")}`;
    return service.has_model ? "Ready" : "No model loaded";
  }
  const count = latest ? latest.volume + 1 : 0;
  if (figures.end_reason) {
    return `${run.name} ${ENDINGS[figures.end_reason] ?? "ended"} after ${count} volumes`;
  }
  const timing = run.tr_s ? [clock(count * run.tr_s), `TR ${+run.tr_s.toFixed(3)} s`] : [];
  const missing = figures.statuses.missing ? [`${figures.statuses.missing} missing`] : [];
  return [run.name, `${count} volumes`, ...missing, ...timing].join("  ·  ");
}

export function showAlarms(alarms) {
  const line = (alarm) => (alarm.volume == null ? "" : `Volume ${alarm.volume}: `) + alarm.text;
  const items = alarms.map((alarm) => {
    const item = document.createElement("li");
    item.textContent = line(alarm);
    return item;
  });
  element("alarms").replaceChildren(...items.reverse());
  element("alarms-panel").hidden = !alarms.length;

  // Alarms between runs have no seq, so a repeat is told by its count.
  const counts = new Map();
  const keys = alarms.map((alarm) => {
    const key = JSON.stringify(alarm);
    counts.set(key, (counts.get(key) ?? 0) + 1);
    return key + counts.get(key);
  });
  const seen = JSON.parse(sessionStorage.getItem("acknowledged") ?? "[]");
  const fresh = alarms.filter((_, index) => !seen.includes(keys[index]));
  const more = fresh.length > 1 ? ` (and ${fresh.length - 1} more)` : "";
  element("alarm").hidden = !fresh.length;
  element("alarm-text").textContent = fresh.length ? `▲ ${line(fresh.at(-1))}${more}` : "";
  element("acknowledge").onclick = () => {
    sessionStorage.setItem("acknowledged", JSON.stringify(keys));
    element("alarm").hidden = true;
  };
}
