// The cluster's nodes, and the replicas that are moving between them.

/** @import { Nodes } from "./replies.js" */
import { badge, card, count, faint, link, list, named, notice, table, title } from "./parts.js";
import { filter } from "./place.js";

/** @param {Nodes} reply */
export function nodesView({ cluster, this_node, version }) {
  const matches = filter();
  const nodes = table(cluster.nodes.filter((node) => matches(node.id, node.address, node.rack)), {
    Node: ({ id }) => [id, id === this_node && faint(" (this one)")],
    State: ({ id, live, state }) => [
      live ? badge(state, state === "serving" ? "good" : "warn") : badge("down", "bad"),
      id === cluster.controller && [" ", badge("controller", "accent")],
    ],
    Clients: (node) => node.address,
    Peers: (node) => node.peer_address ?? "–",
    Rack: (node) => named(node.rack ?? "–"),
    "#Leads": (node) => count(node.leaders),
    "#Replicas": (node) => count(node.replicas),
  });
  const transfers = table(cluster.transfers, {
    Topic: ({ topic }) => (topic ? link("topic", topic) : "–"),
    "#Partition": (transfer) => transfer.partition,
    From: (transfer) => list(transfer.from),
    To: (transfer) => list(transfer.to),
  });
  return [
    title("Nodes", faint(`Anabranch ${version}, cluster ${cluster.id ?? "not founded yet"}`), {
      Live: `${cluster.nodes.filter((node) => node.live).length} of ${cluster.nodes.length}`,
      "Without a leader": count(cluster.leaderless_partitions),
      "Under-replicated": count(cluster.under_replicated_partitions),
    }),
    cluster.controller === null && notice("The cluster has no controller: a majority of its nodes is out of reach."),
    card("", null, nodes),
    cluster.transfers.length + cluster.queued_transfers > 0 &&
      card("Moving replicas", faint(`${count(cluster.queued_transfers)} queued`), transfers),
  ];
}
