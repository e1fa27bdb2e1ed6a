//! A network that can fail: loopback relays that are cut and healed, and a cluster whose nodes talk through them.

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use crate::{Broker, Cluster, Options, Port};

/// How a link fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// Connections are closed, and new ones too.
    Closed,
    /// Nothing passes, and neither end is told. As with TCP, what was sent meanwhile arrives once the link heals.
    Silent,
    /// As `Silent`, but only towards the end that dialled: its requests take effect, and it never hears so.
    Replies,
}

/// A TCP relay to one address. It stops when it is dropped.
#[derive(Debug)]
pub struct Link {
    port: Port,
    relay: Arc<Relay>,
}

#[derive(Debug, Default)]
struct Relay {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    cut: Option<Cut>,
    dropped: bool,
    /// The two sockets of each open connection, by its number.
    connections: HashMap<usize, Arc<[TcpStream; 2]>>,
}

impl Link {
    pub fn to(target: &str) -> Link {
        let (port, relay) = (Port::reserve(), Arc::<Relay>::default());
        let listener = TcpListener::bind(port.address()).expect("listen on a reserved port");
        let (accepting, target) = (relay.clone(), target.to_owned());
        thread::spawn(move || accepting.accept(&listener, &target));
        Link { port, relay }
    }

    /// What to dial in place of the target.
    pub fn address(&self) -> String {
        self.port.address()
    }

    pub fn cut(&self, how: Cut) {
        self.relay.set(Some(how));
    }

    pub fn heal(&self) {
        self.relay.set(None);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.relay.state().dropped = true;
        self.cut(Cut::Closed);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address());
    }
}

impl Relay {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn set(&self, cut: Option<Cut>) {
        let mut state = self.state();
        state.cut = cut;
        if cut == Some(Cut::Closed) {
            state.connections.drain().for_each(|(_, sockets)| close(&sockets));
        }
        self.changed.notify_all();
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, target: &str) {
        for (number, dialler) in listener.incoming().flatten().enumerate() {
            if self.state().dropped {
                return;
            }
            let Ok(listener) = TcpStream::connect(target) else { continue };
            let (sockets, mut state) = (Arc::new([dialler, listener]), self.state());
            if state.cut == Some(Cut::Closed) {
                continue;
            }
            state.connections.insert(number, sockets.clone());
            for from in 0..2 {
                let (relay, sockets) = (self.clone(), sockets.clone());
                thread::spawn(move || {
                    relay.pump(&sockets[from], &sockets[1 - from], from == 1);
                    relay.state().connections.remove(&number);
                    close(&sockets);
                });
            }
        }
    }

    /// Copies one direction of a connection until it ends. A silent link holds the news of that end back too.
    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, carries_replies: bool) {
        let _ = to.set_nodelay(true);
        let is_held =
            |state: &mut State| state.cut == Some(Cut::Silent) || carries_replies && state.cut == Some(Cut::Replies);
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            drop(self.changed.wait_while(self.state(), is_held));
            if count == 0 || to.write_all(&buffer[..count]).is_err() {
                return;
            }
        }
    }
}

fn close(sockets: &[TcpStream; 2]) {
    sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
}

/// The links between a cluster's nodes. Each node dials every other, so there are two between any two nodes.
#[derive(Debug)]
pub struct Links(BTreeMap<(i32, i32), Link>);

impl Links {
    /// The link that carries the calls of node `from` to node `to`, and the replies to them.
    pub fn link(&self, from: i32, to: i32) -> &Link {
        &self.0[&(from, to)]
    }

    /// Cuts both links between two nodes.
    pub fn separate(&self, left: i32, right: i32, how: Cut) {
        self.link(left, right).cut(how);
        self.link(right, left).cut(how);
    }

    /// Cuts a node off from all the others. Clients still reach it.
    pub fn isolate(&self, node: i32, how: Cut) {
        self.0.iter().filter(|((from, to), _)| *from == node || *to == node).for_each(|(_, link)| link.cut(how));
    }

    pub fn heal(&self) {
        self.0.values().for_each(Link::heal);
    }
}

impl Cluster {
    /// Starts `founder_count` nodes that reach each other through links, and waits until they serve.
    ///
    /// Behind them in `nodes` come `spare_count` more, which join when they are started with [`Broker::restart`].
    pub fn start_linked(founder_count: usize, spare_count: usize, options: &Options) -> (Cluster, Links) {
        let ids = 1..=(founder_count + spare_count) as i32;
        let peer_ports: Vec<Port> = ids.clone().map(|_| Port::reserve()).collect();
        let listens_at = |id: i32| peer_ports[id as usize - 1].address();
        let pairs = ids.clone().flat_map(|from| ids.clone().map(move |to| (from, to))).filter(|(from, to)| from != to);
        let links = Links(pairs.map(|(from, to)| ((from, to), Link::to(&listens_at(to)))).collect());
        // A node's own `--peers` count above the addresses that the others have registered.
        let knowing = |id: i32, peer_count: usize| {
            let route = |to| if to == id { listens_at(id) } else { links.link(id, to).address() };
            let peers: Vec<String> = ids.clone().take(peer_count).map(|to| format!("{to}@{}", route(to))).collect();
            let (id_text, peers) = (id.to_string(), peers.join(","));
            options.clone().args(["--node-id", &id_text, "--peer-listen", &listens_at(id), "--peers", &peers])
        };
        let mut nodes: Vec<Broker> = ids.clone().map(|id| knowing(id, founder_count).prepare()).collect();
        let start_founders = |nodes: &mut [Broker]| {
            nodes[..founder_count].iter_mut().for_each(Broker::launch);
            nodes[..founder_count].iter_mut().for_each(Broker::wait_until_ready);
        };
        start_founders(&mut nodes);
        // Founding waits for all of `--peers`, so the routes to the spares can only be given now.
        if spare_count > 0 {
            nodes[..founder_count].iter_mut().for_each(Broker::kill);
            for (id, node) in ids.clone().zip(&mut nodes) {
                node.reconfigure(|_| knowing(id, founder_count + spare_count));
            }
            start_founders(&mut nodes);
        }
        (Cluster { nodes, peer_ports }, links)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn connection() -> (Link, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = Link::to(&listener.local_addr().unwrap().to_string());
        let dialler = TcpStream::connect(link.address()).unwrap();
        (link, dialler, listener.accept().unwrap().0)
    }

    /// The number of bytes that arrive, or `None` after a silence.
    fn hear(mut socket: &TcpStream, wait: Duration) -> Option<usize> {
        socket.set_read_timeout(Some(wait)).unwrap();
        socket.read(&mut [0; 8]).ok()
    }

    #[test]
    fn held_bytes_arrive_after_healing_and_a_closed_link_ends_the_connection() {
        let (link, mut dialler, mut target) = connection();
        let moment = Duration::from_millis(100);
        link.cut(Cut::Silent);
        dialler.write_all(b"?").unwrap();
        assert_eq!(hear(&target, moment), None);
        link.cut(Cut::Replies);
        assert_eq!(hear(&target, crate::PATIENCE), Some(1));
        target.write_all(b"!").unwrap();
        assert_eq!(hear(&dialler, moment), None);
        link.heal();
        assert_eq!(hear(&dialler, crate::PATIENCE), Some(1));
        link.cut(Cut::Closed);
        assert_eq!([&dialler, &target].map(|socket| hear(socket, crate::PATIENCE)), [Some(0); 2]);
    }
}
