// Polls the counters, and shows the differences. Names go in as text, never as markup.
"use strict";

const CHART_SECONDS = 60;
const LATENCY_POLLS = 5;
// A server is slow at this many times the others' median, unless it is quick anyway.
const SLOW_FACTOR = 3;
const QUICK_NANOS = 1e6;

const samples = [];

const sum = (values) => values.reduce((a, b) => a + b, 0);
const clone = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);
const write = (root, selector, text) => { root.querySelector(selector).textContent = text; };
const count = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3}).format;
const percent = (part) => `${(100 * part).toFixed(1)}%`;
const servers = (sample) => sample.pools.flatMap((pool) => pool.members).filter((it) => it.latencies);

function duration(nanos) {
  if (nanos < 1e6) return `${Math.round(nanos / 1e3)} µs`;
  return nanos < 1e9 ? `${count(nanos / 1e6)} ms` : `${count(nanos / 1e9)} s`;
}

function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= s) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// Each server's replies between two samples, by bucket.
function latencies(before, now) {
  const earlier = new Map(before ? servers(before).map((it) => [it.name, it.latencies]) : []);
  return new Map(servers(now).map(({name, latencies: all}) =>
    [name, all.map((n, i) => Math.max(0, n - (earlier.get(name)?.[i] ?? 0)))]));
}

// Each bucket ends at twice the one before. NaN if they are empty.
function quantile(buckets, fraction) {
  let rank = fraction * sum(buckets);
  for (const [i, n] of buckets.entries()) {
    if (n > 0 && rank <= n) return samples[0].firstBucketNanos * 2 ** (i - 1 + rank / n);
    rank -= n;
  }
  return NaN;
}

const merged = (lists) => lists.reduce((a, b) => b.map((n, i) => n + (a[i] ?? 0)), []);
const requests = (sample) => sum(sample.pools.map((pool) => pool.requests));

const CHARTS = [
  {title: "Throughput", unit: "keys/s", format: count,
   value: (a, b) => Math.max(0, requests(b) - requests(a)) / (b.clock - a.clock)},
  {title: "Server latency", unit: "p99", format: duration,
   value: (a, b) => quantile(merged([...latencies(a, b).values()]), 0.99)},
  {title: "Merge factor", unit: "gets per request to memcached", format: count,
   value: (a, b) => (b.mergedKeys - a.mergedKeys) / (b.batches - a.batches)},
];

function drawChart({title, unit, format, value}) {
  const card = clone("chart");
  write(card, "h2", title);
  write(card, ".unit", unit);
  const points = samples.slice(1).map((sample, i) => ({
    x: Math.max(0, 100 + 100 * (sample.clock - samples.at(-1).clock) / CHART_SECONDS),
    y: value(samples[i], sample),
  }));
  if (Number.isFinite(points.at(-1)?.y)) write(card, "strong", format(points.at(-1).y));
  const known = points.filter(({y}) => Number.isFinite(y));
  const peak = Math.max(0, ...known.map(({y}) => y));
  if (peak === 0) return card;
  const step = 10 ** Math.floor(Math.log10(peak));
  const top = Math.ceil(peak / step) * step;
  const line = known.map(({x, y}) => `${x} ${40 - 40 * y / top}`).join("L");
  write(card, ".top", format(top));
  card.querySelector(".line").setAttribute("d", `M${line}`);
  card.querySelector(".area").setAttribute("d", `M${known[0].x} 40L${line}V40Z`);
  return card;
}

function stateOf(member, pool, recent) {
  if (!member.latencies) return "pool";
  if (!member.up) return "down";
  const others = pool.members.filter((it) => it !== member && it.latencies)
    .map((it) => quantile(recent.get(it.name), 0.5)).filter(Number.isFinite).sort((a, b) => a - b);
  const usual = others[(others.length - 1) >> 1];
  const own = quantile(recent.get(member.name), 0.5);
  return own > QUICK_NANOS && own > SLOW_FACTOR * usual ? "slow" : "up";
}

function fill(row, meter, part, text) {
  row.querySelector(`${meter} i`).style.width = `${Math.max(100 * part, part > 0 ? 2 : 0)}%`;
  write(row, `${meter} > :last-child`, text);
}

function drawMember(member, pool, recent, slowest) {
  const row = clone("member");
  row.className = stateOf(member, pool, recent);
  write(row, ".name", member.name);
  write(row, ".pill", row.className);
  fill(row, ".share", member.share, percent(member.share));
  if (!member.latencies) return row;
  row.querySelector(".pill").title = member.version;
  const [median, p99] = [0.5, 0.99].map((q) => quantile(recent.get(member.name), q));
  fill(row, ".latency", median / slowest || 0, median ? `${duration(median)}, ${duration(p99)}` : "–");
  for (const field of ["window", "queued", "owed"]) write(row, `.${field}`, count(member[field]));
  return row;
}

function poolFigures(pool) {
  const before = samples.at(-2)?.pools.find((it) => it.name === pool.name);
  if (!before || pool.requests <= before.requests) return "";
  const seconds = samples.at(-1).clock - samples.at(-2).clock;
  const [hits, misses] = [pool.hits - before.hits, pool.misses - before.misses];
  return [`${count((pool.requests - before.requests) / seconds)} keys/s`,
          hits + misses > 0 && `${percent(hits / (hits + misses))} hits`,
          `${count((pool.errors - before.errors) / seconds)} errors/s`].filter(Boolean).join(" · ");
}

function drawPool(pool, recent, slowest) {
  const card = clone("pool");
  write(card, "h2", pool.name);
  const kind = pool.replicated ? "replicated" : "sharded";
  write(card, ".kind", [pool.type ? `${pool.type} over ${pool.children.join(", ")}` : kind,
                        pool.gutter && `gutter ${pool.gutter}`,
                        pool.warmFrom && `warming from ${pool.warmFrom}`, pool.activity,
                        pool.keysLeft && `${pool.keysLeft.toLocaleString("en")} keys to go`].filter(Boolean).join(" · "));
  write(card, ".figures", poolFigures(pool));
  card.querySelector("tbody").append(...pool.members.map((it) => drawMember(it, pool, recent, slowest)));
  card.querySelector(".notes").append(...pool.members.flatMap(({name, notes = []}) =>
    notes.map((note) => Object.assign(document.createElement("li"), {textContent: `${name} ${note}`}))));
  return card;
}

function showVerdict(state, text) {
  const verdict = document.getElementById("verdict");
  verdict.className = `pill ${state}`;
  verdict.textContent = text;
}

function draw() {
  const now = samples.at(-1);
  const recent = latencies(samples.at(-1 - LATENCY_POLLS), now);
  const slowest = Math.max(QUICK_NANOS, ...[...recent.values()].map((it) => quantile(it, 0.5) || 0));
  write(document, "#facts", [now.version, `${now.reactors} × ${now.engine}`, `${count(now.connections)} clients`,
                             `${count(now.memory / 1e6)} MB`, `up ${age(now.uptime)}`].join(" · "));
  document.getElementById("charts").replaceChildren(...CHARTS.map(drawChart));
  document.getElementById("pools").replaceChildren(...now.pools.map((it) => drawPool(it, recent, slowest)));

  const troubles = ["down", "slow"].flatMap((state) => {
    const names = [...new Set([...document.querySelectorAll(`tr.${state} .name`)].map((it) => it.textContent))];
    if (names.length === 0) return [];
    return {state, text: names.length === 1 ? `${names[0]} is ${state}` : `${names.length} servers are ${state}`};
  });
  showVerdict(troubles[0]?.state ?? "up", troubles.map((it) => it.text).join(" · ") || "every server is up");
}

async function poll() {
  try {
    const sample = await (await fetch("status.json")).json();
    if (sample.uptime < samples.at(-1)?.uptime) samples.length = 0;
    samples.push(sample);
    while (samples[1]?.clock < sample.clock - CHART_SECONDS) samples.shift();
    document.body.className = "";
  } catch {
    document.body.className = "stale";
    showVerdict("down", "carpool does not answer");
    return;
  } finally {
    setTimeout(poll, 1000);
  }
  draw();
}

poll();
