// Plays all of an excerpt's signals from one clock, so they stay in step to the sample. The buttons only change gains.
// An excerpt's signals are each row's result and then, unless the rows are stems, what was removed from each.
"use strict";
const take = JSON.parse(document.getElementById("take").textContent);
const rows = [...document.querySelectorAll(".row")];
const seek = document.getElementById("seek");
const context = new AudioContext();
const gains = take.excerpts[0].sounds.map(() => new GainNode(context));
gains.forEach((gain) => gain.connect(context.destination));

let excerpt = take.excerpts[0];
let decoded = null; // that excerpt's buffers: only one is held at a time
let position = 0; // seconds into it, when playing last began or paused
let playing = null;

const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
const now = () => position + (playing && playing.since ? Math.max(0, context.currentTime - playing.since) : 0);

function clock(seconds) {
  const whole = Math.floor(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

// A stem's picture of what was removed is the mixture without that stem, so exactly one stem is soloed in that view.
function mix(latestSolo) {
  const view = document.body.dataset.view;
  const [solos, mutes] = [".solo", ".mute"].map((kind) => rows.map((row) => row.querySelector(kind)));
  const isOneStem = take.areStems && view === "removed";
  const isMixture = take.areStems && view === "before";
  if (isOneStem) {
    const chosen = latestSolo ?? solos.find(isPressed) ?? solos[0];
    solos.forEach((solo) => solo.setAttribute("aria-pressed", solo === chosen));
  }
  solos.forEach((solo) => (solo.disabled = isMixture));
  mutes.forEach((mute) => (mute.disabled = isMixture || isOneStem));
  const isMuted = (n) => isPressed(mutes[n]) && !mutes[n].disabled;
  const on = solos.map((solo, n) => isMixture || (!isMuted(n) && (isPressed(solo) || !solos.some(isPressed))));
  const levels = take.areStems
    ? on.map((isOn) => isOn !== isOneStem)
    : [...on.map((isOn) => isOn && view !== "removed"), ...on.map((isOn) => isOn && view !== "after")];
  levels.forEach((level, n) => gains[n].gain.setTargetAtTime(Number(level), context.currentTime, 0.005));
  rows.forEach((row, n) => row.classList.toggle("silent", !on[n]));
}

function show() {
  const seconds = excerpt.start + Math.min(now(), excerpt.seconds);
  document.body.style.setProperty("--position", `${(100 * seconds) / take.seconds}%`);
  document.getElementById("time").textContent = `${clock(take.offset + seconds)} of ${clock(take.offset + take.seconds)}`;
  seek.value = seconds;
  document.getElementById("play").textContent = playing ? "Pause" : "Play";
}

async function play() {
  const attempt = (playing = { sources: [] });
  const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer;
  decoded ??= Promise.all(excerpt.sounds.map((sound) => context.decodeAudioData(bytes(sound))));
  const [buffers] = await Promise.all([decoded, context.resume()]);
  if (playing !== attempt) return;
  attempt.since = context.currentTime + 0.05;
  attempt.sources = buffers.map((buffer, n) => {
    const source = new AudioBufferSourceNode(context, { buffer });
    source.connect(gains[n]);
    source.start(attempt.since, position);
    return source;
  });
  attempt.sources[0].onended = () => {
    if (playing !== attempt) return;
    const next = take.excerpts[take.excerpts.indexOf(excerpt) + 1];
    if (!next) pause();
    goTo((next ?? take.excerpts[0]).start);
  };
}

function pause() {
  position = now();
  playing.sources.forEach((source) => source.stop());
  playing = null;
}

function goTo(seconds) {
  const wasPlaying = Boolean(playing);
  if (wasPlaying) pause();
  const distance = (each) => Math.max(each.start - seconds, seconds - each.start - each.seconds, 0);
  const nearest = take.excerpts.reduce((best, each) => (distance(each) < distance(best) ? each : best));
  if (nearest !== excerpt) [excerpt, decoded] = [nearest, null];
  position = distance(excerpt) ? 0 : seconds - excerpt.start;
  if (wasPlaying) play();
  show();
}

function toggle() {
  if (playing) pause();
  else play();
  show();
}

document.getElementById("play").onclick = toggle;
document.onkeydown = (event) => {
  if (event.code !== "Space" || event.target.closest("button, summary")) return;
  event.preventDefault();
  toggle();
};
seek.oninput = () => goTo(seek.valueAsNumber);
seek.onkeydown = (event) => {
  const way = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
  if (!way) return;
  event.preventDefault();
  const wanted = now() + way * Math.min(5, take.seconds / 20);
  const neighbour = (wanted < 0 || wanted > excerpt.seconds) && take.excerpts[take.excerpts.indexOf(excerpt) + way];
  goTo(neighbour ? neighbour.start : excerpt.start + Math.min(Math.max(wanted, 0), excerpt.seconds));
};
for (const button of document.querySelectorAll(".solo, .mute")) {
  button.onclick = () => {
    button.setAttribute("aria-pressed", !isPressed(button));
    mix(button.matches(".solo") ? button : undefined);
  };
}
for (const button of document.querySelectorAll(".switch")) {
  button.onclick = () => {
    document.body.dataset.view = button.value;
    document.querySelectorAll(".switch").forEach((each) => each.setAttribute("aria-pressed", each === button));
    mix();
  };
}
for (const view of document.querySelectorAll(".view")) {
  view.onpointerdown = view.onpointermove = (event) => {
    if (event.type === "pointerdown") view.setPointerCapture(event.pointerId);
    if (!view.hasPointerCapture(event.pointerId)) return;
    const box = view.getBoundingClientRect();
    goTo(((event.clientX - box.left) / box.width) * take.seconds);
  };
}
setInterval(() => playing && show(), 50);
mix();
show();
