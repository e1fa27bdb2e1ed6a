// What the routes in broker/src/http/views.rs answer, as far as the console uses it.

export interface Nodes {
  this_node: number;
  version: string;
  cluster: {
    id: string | null;
    controller: number | null;
    nodes: {
      id: number;
      address: string;
      peer_address: string | null;
      rack: string | null;
      state: string;
      live: boolean;
      replicas: number;
      leaders: number;
    }[];
    transfers: { topic: string; partition: number; from: number[]; to: number[] }[];
    queued_transfers: number;
    leaderless_partitions: number;
    under_replicated_partitions: number;
  };
}

export type Topics = { name: string; mode: string; partitions: number; active: number; replicas: number }[];

export interface Load {
  write_rate: number;
  read_rate: number;
  bytes: number;
}

export interface Partition {
  id: number;
  state: "active" | "sealed" | "free";
  start: string | null;
  end: string | null;
  leader: number | null;
  replicas: number[];
  in_sync: number[];
  parents: { partition: number; offset: number }[];
  load: Load | null;
}

export interface Decision {
  at_ms: number;
  action: "split" | "merge" | "refused" | "failed";
  partitions: number[];
  reason: string;
  times: number;
}

export interface Ranges {
  /** By partition: where its start comes in key order, and the changes that began it and last altered it. */
  places: { lane: number; born: number; changed: number }[];
  /** Null for a visitor who may not see the topic's settings. */
  limits: Load | null;
  is_changing: boolean;
  /** By the number of the change, for those that this node has seen happen. */
  changed_at_ms: Record<number, number | undefined>;
}

export interface Topic {
  now_ms: number;
  shows_keys: boolean;
  ranges: Ranges | null;
  topic: {
    name: string;
    mode: string;
    generation: number;
    settings: Record<string, string>;
    partitions: Partition[];
    unpinned_producers: string[];
    decisions: Decision[];
  };
}

export interface Withheld {
  partition: number;
  parent: number;
  parent_position: number;
  parent_cut: number;
}

/** A group on one topic. */
export interface Progress {
  topic: string;
  lag: number | null;
  withheld: Withheld[];
  /** Empty in the list of groups. */
  partitions: { partition: number; position: number; end: number | null }[];
}

export interface Groups {
  total: number;
  groups: { name: string; state: string; type: string; members: number; progress: Progress[] }[];
}

export interface Group {
  progress: Progress[];
  group: {
    name: string;
    state: string;
    type: string;
    coordinator: number;
    protocol: string | null;
    stalls: number;
    members: { id: string; client_id: string; host: string; assignment: Record<string, number[]> }[];
  };
}
