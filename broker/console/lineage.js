// Draws the lineage as a braided river: time runs to the right, and each key at which a range starts has a lane.

/** @import { Partition, Ranges, Topic } from "./replies.js" */
/** @import { Scale } from "./ranges.js" */
import { html, svg } from "./dom.js";
import { ago, card, faint } from "./parts.js";
import { linkWith, parameter } from "./place.js";

const SHOWN_CHANGES = 24;
/** With more partitions than this, those that the shown changes left alone are left out. */
const ALL_SHOWN = 48;
const [WIDTH, LEFT, RIGHT, TOP] = [780, 124, 50, 36];
/** Lanes spread out to fill the height, within these bounds. */
const [FULL_HEIGHT, NARROWEST_LANE, WIDEST_LANE] = [340, 22, 42];
const LABEL_CHARACTERS = 16;
const LABEL_WIDTH = 80;

/** @param {string} key */
function shortened(key) {
  const characters = [...key];
  return characters.length > LABEL_CHARACTERS ? `${characters.slice(0, LABEL_CHARACTERS - 1).join("")}…` : key;
}

/** @type {(reply: Topic, ranges: Ranges, scale: Scale) => Element} */
export function lineage({ topic, now_ms, shows_keys }, { places, changed_at_ms }, scale) {
  const { generation, partitions } = topic;
  if (generation === 0) return card("Lineage", null, faint("No range has been split or merged yet."));
  const first = Math.max(0, generation - SHOWN_CHANGES);
  const [chosen, thisPage] = [parameter("partition"), linkWith({ partition: "" })];
  const isTouched = (/** @type {Partition} */ { id }) => places[id].changed > first;
  const living = partitions.filter((each) => each.state === "active" || (each.state === "sealed" && isTouched(each)));
  const shown = living.filter((each) => living.length <= ALL_SHOWN || isTouched(each) || String(each.id) === chosen);
  shown.sort((left, right) => places[left.id].lane - places[right.id].lane);
  const lanes = new Map(shown.map((each) => [places[each.id].lane, each.start]));
  const spacing = Math.min(WIDEST_LANE, Math.max(NARROWEST_LANE, Math.floor(FULL_HEIGHT / lanes.size)));
  const rows = new Map([...lanes.keys()].map((lane, row) => [lane, TOP + (row + 0.5) * spacing]));
  const height = TOP + lanes.size * spacing;

  const step = (WIDTH - LEFT - RIGHT) / (generation - first + 1);
  const bend = Math.min(48, 0.7 * step);
  const x = (/** @type {number} */ change) => LEFT + Math.max(0, change - first) * step;
  const y = (/** @type {Partition} */ { id }) => rows.get(places[id].lane) ?? 0;
  const endOf = (/** @type {Partition} */ { id, state }) => (state === "active" ? WIDTH - RIGHT : x(places[id].changed) - bend);

  const drawn = new Set(shown);
  const streams = shown.map((partition) => {
    const { id, state } = partition;
    const [left, level] = [x(places[id].born), y(partition)];
    const sources = partition.parents.map((parent) => partitions[parent.partition]);
    const inflows = sources.filter((parent) => left > LEFT && drawn.has(parent)).map((parent) => {
      const from = Math.min(left - bend, endOf(parent));
      return `M${from} ${y(parent)}H${left - bend}C${left - bend / 2} ${y(parent)} ${left - bend / 2} ${level} ${left} ${level}`;
    });
    return svg(
      "a",
      { class: `${state} ${scale.heat(partition)}`, href: `${thisPage}&partition=${id}`, "aria-current": String(id) === chosen && "true" },
      svg("title", {}, `Partition ${id}, ${state}`),
      svg("path", { d: `${inflows.join("")}M${left} ${level}H${endOf(partition)}` }),
      svg("circle", { cx: left, cy: level, r: 3.5 }),
      state === "active" && [
        svg("rect", { x: WIDTH - RIGHT, y: level - 9, width: RIGHT - 4, height: 18, rx: 5 }),
        svg("text", { x: WIDTH - RIGHT / 2 - 2, y: level + 4, "text-anchor": "middle" }, `p${id}`),
      ],
    );
  });
  const changes = Array.from({ length: generation - first }, (_, back) => {
    const [change, isLabelled] = [generation - back, back % Math.ceil(LABEL_WIDTH / step) === 0];
    const [at, centred] = [changed_at_ms[change], { x: x(change), "text-anchor": "middle" }];
    return [
      svg("line", { x1: x(change), x2: x(change), y1: TOP - 4, y2: height }),
      isLabelled && [svg("text", { ...centred, y: 11 }, `#${change}`), at && svg("text", { ...centred, y: 25 }, ago(now_ms - at))],
    ];
  });
  const labels = [...lanes].map(([lane, start]) =>
    svg("text", { x: LEFT - 12, y: (rows.get(lane) ?? 0) + 4, "text-anchor": "end" }, shows_keys && shortened(start ?? "min")));

  const span = first > 0 ? `the last ${SHOWN_CHANGES} changes` : "every change";
  const picture = svg("svg", { class: "lineage", viewBox: `0 0 ${WIDTH} ${height}` }, svg("g", {}, changes), svg("g", {}, labels), streams);
  return card(
    "Lineage",
    faint(`${span}${shown.length < living.length ? ", with only the ranges involved" : ""}; grey is sealed`),
    html("div", { class: "tall" }, picture),
  );
}
