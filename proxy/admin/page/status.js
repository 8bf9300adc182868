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
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const count = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3}).format;
const percent = (part) => `${(100 * part).toFixed(1)}%`;
const pools = (sample) => sample.pools;
const servers = (sample) => sample.pools.flatMap((pool) => pool.members).filter((it) => it.latencies);

// What is selected stays as it is, so that it can be copied.
function isSelected(element) {
  const selection = getSelection();
  return element.isConnected && !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(element);
}

function write(root, selector, text) {
  const element = root.querySelector(selector);
  if (!isSelected(element)) element.textContent = text;
}

function show(id, cards) {
  const section = document.getElementById(id);
  const old = [...section.children];
  old.forEach((card, i) => isSelected(card) || card.replaceWith(...cards.slice(i, i + 1)));
  section.append(...cards.slice(old.length));
}

function duration(nanos) {
  if (nanos < 1e6) return `${Math.round(nanos / 1e3)} µs`;
  return nanos < 1e9 ? `${count(nanos / 1e6)} ms` : `${count(nanos / 1e9)} s`;
}

function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= s) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// Each server's or pool's replies between two samples, by bucket.
function latencies(before, now, of = servers) {
  const earlier = new Map(before ? of(before).map((it) => [it.name, it.latencies]) : []);
  return new Map(of(now).map(({name, latencies: all}) =>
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
  {title: "Client latency", unit: "p99", format: duration,
   value: (a, b) => quantile(merged([...latencies(a, b, pools).values()]), 0.99)},
  {title: "Server latency", unit: "p99", format: duration,
   value: (a, b) => quantile(merged([...latencies(a, b).values()]), 0.99)},
  {title: "Merge factor", unit: "gets per request", format: count,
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

function rate(thing, field, of) {
  const [before, now] = samples.slice(-2);
  const earlier = now && of(before).find((it) => it.name === thing.name);
  return earlier ? Math.max(0, thing[field] - earlier[field]) / (now.clock - before.clock) : 0;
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
  for (const field of ["requests", "errors"]) write(row, `.${field}`, count(rate(member, field, servers)));
  for (const field of ["window", "queued", "owed"]) write(row, `.${field}`, count(member[field]));
  return row;
}

function poolFigures(pool) {
  const [keys, errors, hits, misses] = ["requests", "errors", "hits", "misses"].map((it) => rate(pool, it, pools));
  if (keys === 0) return "";
  const recent = latencies(samples.at(-1 - LATENCY_POLLS), samples.at(-1), pools).get(pool.name);
  return [`${count(keys)} keys/s`, hits + misses > 0 && `${percent(hits / (hits + misses))} hits`,
          `${count(errors)} errors/s`,
          sum(recent) > 0 && `clients wait ${duration(quantile(recent, 0.5))}, p99 ${duration(quantile(recent, 0.99))}`,
  ].filter(Boolean).join(" · ");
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
    notes.map((note) => make("li", {textContent: `${name} ${note}`}))));
  return card;
}

const rateCells = (it) => [it.key ?? it.client, `${count(it.per_second)}/s`, percent(it.share)];
const requestCells = (it) => [`${it.command} ${it.key}`, `${count(it.bytes)}B`, duration(1e3 * it.microseconds),
                              `${it.seconds_ago} s ago`];

function drawRanking([title, period, list, cells]) {
  const card = clone("ranking");
  write(card, "h2", title);
  write(card, ".figures", period);
  for (const item of list.slice(0, 10)) {
    const row = card.querySelector("tbody").appendChild(make("tr", {title: item.client ?? ""}));
    row.append(...cells(item).map((textContent, i) => make("td", {textContent, className: i ? "" : "name"})));
  }
  return card;
}

function drawTop(top) {
  const clients = top.busiest_hosts.length > 1 ? top.busiest_hosts : top.busiest_connections;
  show("top", !top.enabled ? [] : [
    ["Hottest keys", "last seconds, sampled", top.hottest_keys, rateCells],
    ["Busiest clients", "last seconds, sampled", clients, rateCells],
    ["Largest values", "last minute", top.largest_values, requestCells],
    ["Slowest requests", "last minute", top.slowest_requests, requestCells],
  ].map(drawRanking));
}

function showVerdict(state, text) {
  document.getElementById("verdict").className = `pill ${state}`;
  write(document, "#verdict", text);
}

function draw() {
  const now = samples.at(-1);
  const recent = latencies(samples.at(-1 - LATENCY_POLLS), now);
  const slowest = Math.max(QUICK_NANOS, ...[...recent.values()].map((it) => quantile(it, 0.5) || 0));
  write(document, "#facts", [now.version, `${now.reactors} × ${now.engine}`, `${count(now.connections)} clients`,
                             `${count(now.memory / 1e6)} MB`, `up ${age(now.uptime)}`].join(" · "));
  write(document, "#reload", now.reloadError ? `The last reload failed, and the old configuration stays. ${now.reloadError}` : "");
  show("charts", CHARTS.map(drawChart));
  show("pools", now.pools.map((it) => drawPool(it, recent, slowest)));

  const troubles = ["down", "slow"].flatMap((state) => {
    const names = [...new Set(now.pools.flatMap((pool) =>
      pool.members.filter((it) => stateOf(it, pool, recent) === state).map((it) => it.name)))];
    if (names.length === 0) return [];
    return {state, text: names.length === 1 ? `${names[0]} is ${state}` : `${names.length} servers are ${state}`};
  });
  showVerdict(troubles[0]?.state ?? "up", troubles.map((it) => it.text).join(" · ") || "every server is up");
}

async function poll() {
  let sample, top;
  try {
    [sample, top] = await Promise.all(["status.json", "top"].map(async (path) => (await fetch(path)).json()));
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
  drawTop(top);
}

poll();
