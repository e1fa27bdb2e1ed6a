// The list of topics, and the page of one.

/** @import { Decision, Partition, Topic, Topics } from "./replies.js" */
import { html } from "./dom.js";
import { lineage } from "./lineage.js";
import { ago, badge, bytes, card, count, facts, faint, link, list, notice, pagedTable, title } from "./parts.js";
import { filter } from "./place.js";
import { heatScale, keys, parents, rangeMap } from "./ranges.js";

const TONES = { split: "accent", merge: "good", refused: "warn", failed: "bad" };

/** @param {string} mode */
const modeBadge = (mode) => badge(mode, mode === "static" ? "" : "accent");

/** @param {Topics} topics */
export function topicsView(topics) {
  const matches = filter();
  const rows = pagedTable(topics.filter((topic) => matches(topic.name, topic.mode)), {
    Topic: (topic) => link("topic", topic.name),
    Mode: (topic) => modeBadge(topic.mode),
    "#Partitions": (topic) => count(topic.partitions),
    "#Active": (topic) => count(topic.active),
    "#Replicas": (topic) => topic.replicas,
  }, "There is no topic to show. Make one with: anabranch topic create demo --dynamic");
  const partitions = topics.reduce((sum, topic) => sum + topic.partitions, 0);
  return [title("Topics", null, { Topics: count(topics.length), Partitions: count(partitions) }), card("", null, rows)];
}

/** @type {Record<string, (partition: Partition) => Element | string | number>} */
const PLACEMENT = {
  Leader: ({ leader }) => leader ?? badge("none", "bad"),
  Replicas: ({ replicas }) => list(replicas),
  "In sync": ({ replicas, in_sync }) => (in_sync.length < replicas.length ? badge(list(in_sync), "warn") : list(in_sync)),
};

/** @param {Topic} reply */
export function topicView(reply) {
  const { topic, ranges } = reply;
  const matches = filter();
  const listed = topic.partitions.filter((each) => each.state !== "free" && matches(each.id, each.start, each.end));
  const settings = Object.keys(topic.settings).length > 0 && card("Settings", null, facts(topic.settings));
  if (!ranges) {
    return [
      title(topic.name, modeBadge(topic.mode), { Partitions: count(topic.partitions.length) }),
      card("Partitions", null, pagedTable(listed, { Partition: ({ id }) => id, ...PLACEMENT })),
      settings,
    ];
  }

  const active = topic.partitions.filter(({ state }) => state === "active");
  const scale = heatScale(active, ranges.limits);
  const total = (/** @type {"write_rate" | "read_rate"} */ rate) =>
    count(active.reduce((sum, { load }) => sum + (load?.[rate] ?? 0), 0));
  listed.sort((left, right) => (scale.of(right) ?? -1) - (scale.of(left) ?? -1));
  const rows = pagedTable(listed, {
    Partition: ({ id }) => id,
    State: ({ state }) => badge(state, state === "active" ? "good" : ""),
    Keys: (partition) => keys(partition, reply.shows_keys),
    Parents: parents,
    "#Writes/s": ({ load }) => count(load?.write_rate),
    "#Reads/s": ({ load }) => count(load?.read_rate),
    "#Written": ({ load }) => (load ? bytes(load.bytes) : "–"),
    ...PLACEMENT,
  });
  return [
    title(topic.name, [modeBadge(topic.mode), ranges.is_changing && badge("changing", "warn")], {
      Ranges: count(active.length),
      "Writes/s": total("write_rate"),
      "Reads/s": total("read_rate"),
      Changes: count(topic.generation),
    }),
    topic.unpinned_producers.length > 0 && notice(
      "Unpinned producers may reorder a key when the partition count grows. End their client.id in -producer: ",
      topic.unpinned_producers.map((id, at) => [at > 0 && ", ", html("code", {}, id || '""')]),
    ),
    rangeMap(reply, ranges, scale),
    html("div", { class: "columns" }, lineage(reply, ranges, scale), decisions(topic.decisions, reply.now_ms)),
    card("Partitions", faint("busiest first"), rows),
    settings,
  ];
}

/** @type {(all: Decision[], now: number) => Element} */
function decisions(all, now) {
  const items = all.toReversed().map(({ action, partitions, times, at_ms, reason }) => {
    const subject = `partition${partitions.length > 1 ? "s" : ""} ${list(partitions)}`;
    const what = badge(times > 1 ? `${action} ${count(times)} times` : action, TONES[action]);
    return html("li", {}, html("div", { class: "card-head" }, what, subject, faint(ago(now - at_ms))), html("p", {}, reason));
  });
  const content = items.length > 0 ? html("ol", { class: "decisions tall" }, items) : faint("It has decided nothing yet.");
  return card("Scheduler", faint("latest first"), content);
}
