// Consumer groups: how far behind each is, and what it is waiting for.

/** @import { Group, Groups, Progress } from "./replies.js" */
import { html } from "./dom.js";
import { badge, card, count, faint, link, list, named, notice, pagedTable, pager, plural, table, title } from "./parts.js";
import { filter } from "./place.js";

/** @type {Record<string, string | undefined>} */
const AWAITED = {
  Empty: "members",
  PreparingRebalance: "its members to rejoin",
  CompletingRebalance: "its new assignment",
  Assigning: "its new assignment",
  Reconciling: "its members to hand partitions over",
};
const SHOWN_WAITS = 3;

/** @param {string} state */
const stateBadge = (state) => badge(state, state === "Stable" ? "good" : state === "Empty" ? "" : "warn");

/** @param {Progress[]} progress */
function totalLag(progress) {
  const known = progress.flatMap(({ lag }) => lag ?? []);
  return known.length > 0 ? count(known.reduce((sum, lag) => sum + lag)) : "–";
}

/**
 * One line for each parent that the group must finish.
 * @param {Progress[]} progress
 */
function waits(progress) {
  return progress.flatMap(({ topic, withheld }) =>
    [...Map.groupBy(withheld, ({ parent }) => parent)].map(([parent, children]) => {
      const cut = children.reduce((nearest, child) => Math.min(nearest, child.parent_cut), Infinity);
      const held = children.length > 6 ? plural(children.length, "partition") : list(children.map((child) => `p${child.partition}`));
      const remaining = plural(cut - children[0].parent_position, "more record");
      return html("p", {}, `${remaining} of `, link("topic", topic), ` p${parent}, before it gets ${held}`);
    }));
}

/** @type {(state: string, progress: Progress[]) => (Element | false)[]} */
function waitingFor(state, progress) {
  const lines = [...(AWAITED[state] ? [html("p", {}, AWAITED[state])] : []), ...waits(progress)];
  if (lines.length === 0) return [faint("nothing")];
  return [...lines.slice(0, SHOWN_WAITS), lines.length > SHOWN_WAITS && faint(`and ${lines.length - SHOWN_WAITS} more`)];
}

/** @param {Groups} reply */
export function groupsView({ groups, total }) {
  const rows = table(groups, {
    Group: (group) => link("group", group.name),
    State: (group) => stateBadge(group.state),
    Protocol: (group) => group.type,
    "#Members": (group) => count(group.members),
    "#Lag": (group) => totalLag(group.progress),
    "Waiting for": (group) => waitingFor(group.state, group.progress),
  }, "There is no group to show.");
  return [title("Groups", null, { Groups: count(total) }), card("", null, rows, pager(total))];
}

/** @param {Group} reply */
export function groupView({ group, progress }) {
  const matches = filter();
  const owners = new Map(group.members.flatMap((member) =>
    Object.entries(member.assignment).flatMap(([topic, partitions]) => partitions.map((each) => [`${topic} ${each}`, member.client_id]))));
  const positions = progress.flatMap(({ topic, partitions, withheld }) => {
    const waiting = new Map(withheld.map((each) => [each.partition, each]));
    return partitions.map((each) => ({ ...each, topic, wait: waiting.get(each.partition), owner: owners.get(`${topic} ${each.partition}`) }));
  });
  const partitions = pagedTable(positions.filter((each) => matches(each.topic, each.partition, each.owner ?? null)), {
    Topic: ({ topic }) => link("topic", topic),
    "#Partition": ({ partition }) => partition,
    "#Position": ({ position }) => count(position),
    "#End": ({ end }) => count(end),
    "#Lag": ({ position, end }) => count(end === null ? null : Math.max(0, end - position)),
    "Read by": ({ wait, owner }) =>
      wait ? [badge("withheld", "warn"), ` until p${wait.parent} is at ${count(wait.parent_cut)}`] : named(owner ?? "–"),
  }, "It has committed no offset.");
  const members = table(group.members.filter((member) => matches(member.id, member.client_id, member.host)), {
    "Client id": (member) => named(member.client_id),
    Host: (member) => member.host,
    Member: (member) => html("code", {}, member.id),
    Assigned: (member) => Object.entries(member.assignment).map(([topic, ids]) => html("p", {}, link("topic", topic), ` ${list(ids)}`)),
  });
  const awaited = waits(progress);
  return [
    title(group.name, [stateBadge(group.state), faint(`${group.type} protocol`, group.protocol && [", ", named(group.protocol)])], {
      Lag: totalLag(progress),
      Members: count(group.members.length),
      Coordinator: `node ${group.coordinator}`,
    }),
    group.stalls > 0 && notice(`handoff_timeout has opened ${plural(group.stalls, "gate")} for this group, so it may have seen keys out of order.`),
    awaited.length > 0 && card("Waiting for", faint("a key's older records come first"), html("div", { class: "tall" }, awaited)),
    card("Partitions", null, partitions),
    card("Members", null, html("div", { class: "tall" }, members)),
  ];
}
