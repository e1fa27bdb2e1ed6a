// Asks the broker for what the address names, draws it, and does so again every second.

/** @import { Child } from "./dom.js" */
import { html, update, visible } from "./dom.js";
import { groupView, groupsView } from "./groups.js";
import { nodesView } from "./nodes.js";
import { badge, notice } from "./parts.js";
import { here, linkWith, parameter } from "./place.js";
import { topicView, topicsView } from "./topics.js";

const REFRESH_MS = 1000;
const REPLY_LIMIT_MS = 20_000;

/**
 * Each view draws the reply of the route of its name, which takes the parameters in `asks`.
 * @type {Map<string, {draw: (reply: any) => Child, asks: string[]}>}
 */
const VIEWS = new Map([
  ["topics", { draw: topicsView, asks: [] }],
  ["topic", { draw: topicView, asks: ["name"] }],
  ["groups", { draw: groupsView, asks: ["filter", "page"] }],
  ["group", { draw: groupView, asks: ["name"] }],
  ["nodes", { draw: nodesView, asks: [] }],
]);

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const status = /** @type {HTMLElement} */ (document.querySelector("#status"));
const search = /** @type {HTMLInputElement} */ (document.querySelector("input"));

/** @type {{route: string, reply?: unknown, failure?: string}} */
let latest = { route: "" };
let watching = new AbortController();

/** @type {(content: Child, failure?: string) => void} */
function show(content, failure) {
  update(main, html("main", { class: content && failure ? "stale" : "" }, failure && notice(failure), content));
  update(status, html("span", { id: "status", role: "status" }, failure ? badge("Not live", "bad") : badge("Live", "good")));
}

function draw() {
  const { reply, failure } = latest;
  if (!reply && !failure) return;
  try {
    show(reply ? VIEWS.get(here().view)?.draw(reply) : null, failure);
  } catch (error) {
    // Thrown on, it would end the polling and leave an old page marked as live.
    reportError(error);
    show(null, "The console cannot draw the broker's reply.");
  }
}

/** @type {(route: string, signal: AbortSignal) => Promise<typeof latest>} */
async function ask(route, signal) {
  try {
    // Resolved against an address that has a password in it, the route would be refused.
    const address = new URL(route, location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.any([signal, AbortSignal.timeout(REPLY_LIMIT_MS)]) });
    if (response.ok) return { route, reply: await response.json() };
    // Through a passing fault, what was last seen stays on the page.
    return { route, reply: response.status >= 500 && latest.reply, failure: (await response.text()).trim() };
  } catch {
    return { route, reply: latest.reply, failure: "The broker does not answer." };
  }
}

/** @type {(route: string, signal: AbortSignal) => Promise<void>} */
async function watch(route, signal) {
  while (!signal.aborted) {
    const started = performance.now();
    if (!document.hidden || !latest.reply) {
      const answer = await ask(route, signal);
      if (signal.aborted) return;
      latest = answer;
      draw();
    }
    // A broker that is slow to answer is asked less often.
    const pause = Math.min(REPLY_LIMIT_MS, Math.max(REFRESH_MS, 4 * (performance.now() - started)));
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

function arrive() {
  const { view } = here();
  const asks = VIEWS.get(view)?.asks;
  if (!asks) return location.replace("#topics");
  document.title = `${visible(parameter("name")) || view} · Anabranch`;
  if (search.value !== parameter("filter")) search.value = parameter("filter");
  for (const tab of document.querySelectorAll("header nav a")) {
    tab.ariaCurrent = tab.getAttribute("href")?.startsWith(`#${view}`) ? "page" : null;
  }
  const route = `api/${view}?${new URLSearchParams(asks.map((name) => [name, parameter(name)]))}`;
  if (route === latest.route) return draw();
  watching.abort();
  [watching, latest] = [new AbortController(), { route }];
  void watch(route, watching.signal);
}

search.addEventListener("input", () => {
  history.replaceState(null, "", linkWith({ filter: search.value, page: "" }));
  arrive();
});
addEventListener("hashchange", arrive);
arrive();
