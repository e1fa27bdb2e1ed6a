// The map of a topic's active ranges, in key order and coloured by load.

/** @import { Load, Partition, Ranges, Topic } from "./replies.js" */
import { html } from "./dom.js";
import { bytes, card, compact, count, facts, faint, list } from "./parts.js";
import { filter, linkWith, parameter } from "./place.js";

/** The steps above zero of the `heat-` classes. */
const HEAT_STEPS = 8;
/** With more ranges than these, the tiles take several rows, and then lose their labels. */
const [ONE_ROW, LABELLED] = [8, 54];

/** @type {{field: keyof Load, label: string, limit: string, show: (value: number) => string}[]} */
const MEASURES = [
  { field: "write_rate", label: "Writes", limit: "max_write_rate", show: (value) => `${compact(value)}/s` },
  { field: "read_rate", label: "Reads", limit: "max_read_rate", show: (value) => `${compact(value)}/s` },
  { field: "bytes", label: "Bytes", limit: "max_partition_size", show: bytes },
];

/** @typedef {ReturnType<typeof heatScale>} Scale */

/**
 * Ends at the limit that splits a range. Far below that all would look alike, so it then ends at the busiest range.
 * @param {Partition[]} active
 * @param {Load | null} limits
 */
export function heatScale(active, limits) {
  const measure = MEASURES.find(({ field }) => field === parameter("colour")) ?? MEASURES[0];
  const of = (/** @type {Partition} */ partition) => partition.load?.[measure.field];
  const busiest = active.reduce((most, partition) => Math.max(most, of(partition) ?? 0), 0);
  const limit = limits?.[measure.field] ?? Infinity;
  const endsAtLimit = limits !== null && (busiest === 0 || busiest >= limit / 4);
  const top = endsAtLimit ? limit : Math.max(1, busiest);
  const colour = (/** @type {number} */ step) => `heat-${step}${endsAtLimit ? "" : " calm"}`;
  const heat = (/** @type {Partition} */ partition) => colour(Math.ceil(HEAT_STEPS * Math.min(1, (of(partition) ?? 0) / top)));
  return { measure, of, colour, heat, end: `${measure.show(top)}, ${endsAtLimit ? measure.limit : "the busiest range"}` };
}

/** @type {(partition: Partition, showsKeys: boolean) => Element} */
export function keys({ start, end }, showsKeys) {
  if (!showsKeys) return faint("hidden");
  const bound = (/** @type {string | null} */ key, /** @type {string} */ open) => (key === null ? faint(open) : html("code", {}, key));
  return html("span", {}, bound(start, "min"), faint(" to "), bound(end, "max"));
}

/** @param {Partition} partition */
export const parents = (partition) => list(partition.parents.map((parent) => `${parent.partition}@${parent.offset}`));

/** @type {(reply: Topic, ranges: Ranges, scale: Scale) => Element} */
export function rangeMap({ topic, shows_keys }, { places }, scale) {
  const active = topic.partitions.filter(({ state }) => state === "active");
  active.sort((left, right) => places[left.id].lane - places[right.id].lane);
  const chosen = topic.partitions.find(({ id, state }) => String(id) === parameter("partition") && state !== "free");
  const [matches, isDense, thisPage] = [filter(), active.length > LABELLED, linkWith({ partition: "" })];

  const tiles = active.map((partition) => {
    const { id, start, end, leader } = partition;
    const value = scale.of(partition);
    const load = value === undefined ? "–" : scale.measure.show(value);
    const attributes = {
      class: `range ${scale.heat(partition)}${matches(id, start, end) ? "" : " dimmed"}`,
      href: partition === chosen ? thisPage : `${thisPage}&partition=${id}`,
      title: `Partition ${id}: ${load}${shows_keys ? `, from ${start ?? "min"}` : ""}`,
      "aria-current": partition === chosen && "true",
    };
    return html("a", attributes, !isDense && [
      html("small", {}, `p${id} · ${leader === null ? "no leader" : `node ${leader}`}`),
      html("strong", {}, load),
      shows_keys && (start === null ? html("small", {}, "from min") : html("code", {}, start)),
    ]);
  });
  const measures = MEASURES.map(({ field, label }) =>
    html("a", { href: linkWith({ colour: field }), "aria-current": field === scale.measure.field && "true" }, label));
  const steps = Array.from({ length: HEAT_STEPS + 1 }, (_, step) => html("i", { class: scale.colour(step) }));

  return card(
    "Ranges",
    [
      faint(shows_keys ? "in key order" : "in key order; seeing the keys needs READ on the topic"),
      html("nav", { "aria-label": "Colour by" }, measures),
    ],
    html("div", { class: `map ${isDense ? "dense" : active.length > ONE_ROW ? "rows" : ""}` }, tiles),
    html("div", { class: "legend" }, "0", html("span", { class: "scale" }, steps), scale.end),
    chosen && html("div", { class: "chosen" }, facts({
      Partition: `${chosen.id}, ${chosen.state}`,
      Keys: keys(chosen, shows_keys),
      "Writes/s": count(chosen.load?.write_rate),
      "Reads/s": count(chosen.load?.read_rate),
      "Written since it changed": chosen.load ? bytes(chosen.load.bytes) : "–",
      Parents: parents(chosen),
      Leader: chosen.leader ?? "none",
      "In sync": list(chosen.in_sync),
    })),
  );
}
