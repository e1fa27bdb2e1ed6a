//! The HTTP listener.

mod browser;
mod console;
mod listener;
mod login;
mod metrics;

use std::io::{Read, Write};
use std::net::TcpStream;

use compat_tests::{Broker, Options, PATIENCE, wait_for};
use serde_json::Value;

const TOPIC: &str = "events";
const SCRIPT: &str = "<script>alert(1)</script>";

fn options() -> Options {
    crate::support::options().args(["--http-listen", "127.0.0.1:0"])
}

/// A broker's HTTP listener, and the headers that are sent to it.
#[derive(Clone)]
struct Site {
    address: String,
    headers: String,
}

#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Site {
    fn of(broker: &Broker) -> Site {
        let address = wait_for("the HTTP listener's address", || {
            let log = broker.log();
            let found =
                log.rsplit_once("the console are served on ").and_then(|(_, rest)| rest.split_once(['\n', '"']));
            found.map(|(address, _)| address.to_owned()).ok_or(log.clone())
        });
        Site { headers: format!("Host: {address}\r\n"), address }
    }

    fn with(&self, header: &str) -> Site {
        Site { headers: format!("{}{header}\r\n", self.headers), ..self.clone() }
    }

    fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// The status is 0 if there is no reply.
    fn send(&self, request: &str) -> Reply {
        let (mut socket, mut bytes) = (self.connect(), Vec::new());
        // A refusal may close the connection before the request has been read.
        let _ = socket.write_all(request.as_bytes());
        let _ = socket.read_to_end(&mut bytes);
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).map_or(0, |code| code.parse().unwrap());
        Reply { status, head: head.to_owned(), body: body.to_owned() }
    }

    fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path} HTTP/1.1\r\n{}Connection: close\r\n\r\n", self.headers))
    }

    /// Waits while the answer is that the broker cannot tell yet.
    #[track_caller]
    fn text(&self, path: &str) -> String {
        let reply = wait_for(path, || match self.get(path) {
            Reply { status: 503, body, .. } => Err(body),
            reply => Ok(reply),
        });
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.body
    }

    #[track_caller]
    fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.text(path)).unwrap()
    }
}
