// The visit: its runs, and the controls that end a run, choose the next, train and load.

import { amount, percent } from "./words.js";

const CONFIRM_MS = 4000;
const CUES = {
  closed: ["No participant's display is open", true],
  waiting: ["The display waits for the trigger", false],
  trigger: ["The trigger started the cues", false],
  volumes: ["No trigger reached the display: its cues follow the volumes, and are late", true],
  ahead: ["The cues are well ahead of the volumes: check the trigger and the dummy scans", true],
};
const element = (id) => document.getElementById(id);
const ticked = new Map();
let drawn = {};
let refusal = "";
let redraw = () => {};

export function showVisit(state) {
  const { visit, service, latest } = state;
  redraw = () => showVisit(state);
  element("visit").hidden = !visit;
  if (!visit) return;
  const isFree = ["waiting", "silent"].includes(service.state);
  const total = (visit.open && latest?.feedback?.total) || visit.total;
  element("visit-who").textContent = `${visit.participant} · ${visit.visit}`;
  element("visit-total").textContent = visit.reward ? amount(total, visit.reward) : "";
  element("visit-end").disabled = !visit.open;
  note("visit-next", ...(refusal ? [refusal, true] : coming(visit)));
  note("visit-cues", ...CUES[visit.cues]);
  // A list that is drawn again loses a click that is under way.
  const now = {
    runs: JSON.stringify([visit.runs, visit.records, visit.next, isFree]),
    records: JSON.stringify(visit.records),
  };
  if (now.runs !== drawn.runs) showRuns(visit, isFree);
  if (now.records !== drawn.records) showRecords(visit.records);
  drawn = now;
  showTraining(visit.training, isFree);
}

function note(id, text, warn) {
  element(id).textContent = warn ? `▲ ${text}` : text;
  element(id).classList.toggle("warn", warn);
}

const attempts = (visit, name) => visit.records.filter((r) => r.visit === visit.visit && r.run === name);

function coming(visit) {
  const run = visit.runs.find(({ name }) => name === visit.next);
  if (run.problem) return [`${run.name} is not ready. ${run.problem} Click the run to check again.`, true];
  if (run === visit.runs.at(-1)) {
    const isDone = ({ name }) => attempts(visit, name).some((record) => record.complete);
    const left = visit.runs.slice(0, -1).filter((planned) => !isDone(planned));
    const start = left.length ? `Not done: ${left.map(({ name }) => name).join(", ")}.` : "The visit is complete.";
    return [`${start} A further scan is recorded as an extra run.`, false];
  }
  const attempt = visit.attempt > 1 ? `, attempt ${visit.attempt}` : "";
  return [`${visit.open ? "Now" : "Next"}: ${run.name} (${run.role}${attempt})`, false];
}

function showRuns(visit, isFree) {
  const buttons = visit.runs.map(({ name }) => {
    const tried = attempts(visit, name);
    const [kind, sign] = tried.some((r) => r.complete) ? ["done", "✓ "] : tried.length ? ["aborted", "↻ "] : ["", ""];
    const button = document.createElement("button");
    Object.assign(button, { textContent: sign + name, className: kind, disabled: !isFree });
    button.title = `Make ${name} the next run`;
    button.setAttribute("aria-current", name === visit.next);
    button.onclick = () => send("choose", [["run", name]]);
    return button;
  });
  element("visit-runs").replaceChildren(...buttons);
}

function showRecords(records) {
  const rows = records.map((record, index) => {
    const [row, box] = ["label", "input"].map((tag) => document.createElement(tag));
    const checked = ticked.get(index) ?? record.suggested;
    Object.assign(box, { type: "checkbox", value: index, checked });
    box.onchange = () => ticked.set(index, box.checked);
    const remark = !record.complete ? ", aborted" : record.counts || record.run === "extra" ? "" : ", replaced";
    row.append(box, `${record.visit} · ${record.run} (${record.n_volumes} volumes${remark})`);
    return row;
  });
  element("training-records").replaceChildren(...rows);
}

function showTraining(training, isFree) {
  const { state, fit_for_feedback: isFit, loaded } = training;
  const verdicts = {
    idle: ["", false],
    training: ["Training…", false],
    failed: ["Training failed.", true],
    done: [`${training.name} is ${isFit ? "" : "NOT "}fit for feedback.`, !isFit],
  };
  const errors =
    training.block_rmse != null &&
    `Held out: an error of ${training.block_rmse.toPrecision(3)} per block ` +
      `(${training.target}; chance ${training.block_chance_rmse.toPrecision(3)}).`;
  const figures =
    training.accuracy != null &&
    `Held out: ${percent(training.accuracy)} of volumes and ${percent(training.block_accuracy)} of ` +
      `blocks right (${training.classes.join(", ")}; chance ${percent(training.chance)}).`;
  note("training-verdict", ...verdicts[state]);
  element("training-text").textContent = [figures, errors, ...(training.warnings ?? []), training.text]
    .filter(Boolean)
    .join("\n");
  const waits = state === "done" && !loaded;
  element("visit-train").textContent = state === "training" ? "Training…" : waits ? "Model ready…" : "Train…";
  element("training-start").disabled = state === "training";
  element("training-cancel").hidden = state !== "training";
  Object.assign(element("training-load"), {
    hidden: state !== "done",
    disabled: loaded || !isFree,
    textContent: loaded ? "✓ Loaded" : isFit ? "Load the model" : "Load it anyway",
  });
}

async function send(control, fields = []) {
  const reply = await fetch(`/visit/${control}?${new URLSearchParams(fields)}`, { method: "POST" })
    .then((response) => response.json())
    .catch(() => ({ error: "The console does not answer." }));
  refusal = reply.ok ? "" : reply.error;
  clearTimeout(send.timer);
  send.timer = setTimeout(() => ((refusal = ""), redraw()), 5 * CONFIRM_MS);
  redraw();
}

// An ended run cannot be taken up again, so it takes two clicks.
function arm(isArmed) {
  element("visit-end").classList.toggle("armed", isArmed);
  element("visit-end").textContent = isArmed ? "Click again to end" : "End run";
  clearTimeout(arm.timer);
  if (isArmed) arm.timer = setTimeout(arm, CONFIRM_MS, false);
}

element("visit-end").onclick = ({ target }) => {
  const isSure = target.classList.contains("armed");
  arm(!isSure);
  if (isSure) send("end");
};
element("visit-train").onclick = element("training-close").onclick = () => {
  element("training").hidden = !element("training").hidden;
};
element("training-start").onclick = () => {
  const boxes = [...element("training-records").querySelectorAll(":checked")];
  send("train", boxes.map((box) => ["record", box.value]));
};
element("training-cancel").onclick = () => send("cancel");
element("training-load").onclick = () => send("load");
