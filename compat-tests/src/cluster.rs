//! Several brokers that found one cluster.

use crate::{Broker, Options, Port};

/// A cluster on loopback. `nodes[i]` has the node id `i + 1`.
#[derive(Debug)]
pub struct Cluster {
    pub nodes: Vec<Broker>,
    /// Where each node listens for its peers.
    pub peer_ports: Vec<Port>,
}

impl Cluster {
    /// Starts `node_count` founders with the same options, and waits until all of them serve.
    pub fn start(node_count: usize, options: &Options) -> Cluster {
        let peer_ports: Vec<Port> = (0..node_count).map(|_| Port::reserve()).collect();
        let founders = || (1..).zip(peer_ports.iter().map(Port::address));
        let peers = founders().map(|(id, address)| format!("{id}@{address}")).collect::<Vec<_>>().join(",");
        let prepare = |(id, address): (i32, String)| {
            options.clone().args(["--node-id", &id.to_string(), "--peer-listen", &address, "--peers", &peers]).prepare()
        };
        let mut nodes: Vec<Broker> = founders().map(prepare).collect();
        // No node serves before all the founders are up.
        nodes.iter_mut().for_each(Broker::launch);
        nodes.iter_mut().for_each(Broker::wait_until_ready);
        Cluster { nodes, peer_ports }
    }

    /// Starts Apache Kafka from the jars in `ANABRANCH_KAFKA_LIBS`, each node both broker and controller.
    pub fn start_apache_kafka(node_count: usize, options: &Options) -> Cluster {
        let controllers: Vec<(usize, Port)> = (1..=node_count).map(|id| (id, Port::reserve())).collect();
        let voters =
            controllers.iter().map(|(id, port)| format!("{id}@{}", port.address())).collect::<Vec<_>>().join(",");
        let mut nodes: Vec<Broker> =
            controllers.into_iter().map(|(id, port)| options.clone().prepare_apache_kafka(id, port, &voters)).collect();
        nodes.iter_mut().for_each(Broker::launch);
        nodes.iter_mut().for_each(Broker::wait_until_ready);
        Cluster { nodes, peer_ports: Vec::new() }
    }

    /// The node with this id, as Metadata gives it.
    pub fn node(&mut self, id: i32) -> &mut Broker {
        &mut self.nodes[id as usize - 1]
    }

    /// All the nodes' addresses, for `bootstrap.servers`.
    pub fn bootstrap(&self) -> String {
        self.nodes.iter().map(Broker::address).collect::<Vec<_>>().join(",")
    }
}
