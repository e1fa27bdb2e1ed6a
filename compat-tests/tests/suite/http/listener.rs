//! Health, readiness, addresses, limits, and JSON logs.

use std::net::TcpListener;

use compat_tests::{Cluster, Port, wait_until};

use super::*;

#[test]
fn it_only_reads_and_only_under_its_own_name() {
    let broker = options().start();
    let site = Site::of(&broker);
    assert!(broker.log().contains(&format!("The console is at http://{}/\n", site.address)));
    assert_eq!((site.text("/health"), site.text("/ready")), ("ok\n".into(), "ready\n".into()));
    assert!(site.get("/").head.contains("content-security-policy: default-src 'none'; script-src 'self';"));
    let head = site.send("HEAD /metrics HTTP/1.0\r\n\r\n");
    assert_eq!((head.status, head.body.as_str()), (200, ""));
    for method in ["POST", "PUT", "DELETE", "OPTIONS"] {
        assert_eq!(site.send(&format!("{method} /api/topics HTTP/1.0\r\n\r\n")).status, 405);
    }
    for path in ["/nothing", "/../Cargo.toml", "/tsconfig.json", "/api/", "/api/topic?name=%ff%", "/api/group?name=x"] {
        wait_until(path, || site.get(path).status == 404);
    }
    assert_eq!(site.json("/api/groups?page=18446744073709551615")["total"], 0);
    assert_eq!(site.send("\0\0\0\x08 no HTTP\r\n\r\n").status, 400);

    let rebound = Site { headers: "Host: rebound.test\r\n".into(), ..site };
    assert_eq!(["/", "/metrics", "/api/topics", "/health"].map(|path| rebound.get(path).status), [403, 403, 403, 200]);
}

#[test]
fn long_headers_and_many_or_silent_connections_are_cut_off() {
    let broker = options().start();
    let site = Site::of(&broker);
    assert_eq!(site.with(&format!("Cookie: {}", "x".repeat(100_000))).get("/health").status, 431);

    let mut silent = Vec::new();
    wait_until("a refusal that names the limit", || {
        silent.extend((0..64).map(|_| site.connect()));
        site.get("/health").body.contains("from one address is 64")
    });
    broker.client().create_topic(TOPIC, 1, &[]);
    silent[0].read_to_end(&mut Vec::new()).expect("the broker closes a silent connection");
    wait_until("room again", || site.get("/health").status == 200);
}

#[test]
fn a_node_is_healthy_but_not_ready_while_it_starts_or_has_no_controller() {
    let peer_ports = [Port::reserve(), Port::reserve()];
    let peers = format!("1@{},2@{}", peer_ports[0].address(), peer_ports[1].address());
    let mut founder = options().args(["--peers", &peers]).prepare();
    founder.launch();
    let site = Site::of(&founder);
    let reply = site.get("/ready");
    assert_eq!((reply.status, reply.body.as_str(), site.get("/health").status), (503, "the node is starting\n", 200));
    assert!(site.text("/metrics").contains("\nanabranch_ready 0.0\n"));

    let mut cluster = Cluster::start(3, &options());
    let site = Site::of(&cluster.nodes[0]);
    site.text("/ready");
    cluster.nodes[1..].iter_mut().for_each(Broker::kill);
    wait_until("the loss of the controller", || site.get("/ready").body.contains("no controller"));
    assert_eq!(site.get("/health").status, 200);
}

#[test]
fn only_the_default_address_may_be_taken() {
    // If this fails the address is taken too, though perhaps not for long.
    let default = TcpListener::bind("127.0.0.1:9780");
    let broker = Options::new().args(["--http-listen", "127.0.0.1:9780"]).start();
    let log = broker.log();
    let was_freed = default.is_err() && log.contains("are served on 127.0.0.1:9780");
    assert!(log.contains("no metrics or console: cannot listen on 127.0.0.1:9780") || was_freed, "{log}");

    let mut second = Options::new().args(["--http-listen", broker.address()]).prepare();
    second.launch();
    assert!(!second.wait_for_exit().success());
    assert!(second.log().contains(&format!("cannot listen on {}", broker.address())), "{}", second.log());
}

#[test]
fn json_logs_are_one_object_a_line() {
    let mut broker = options().set("logging.format", "json").start();
    broker.stop();
    let parse = |line: &str| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
    let lines: Vec<Value> = broker.log().lines().map(parse).collect();
    assert!(lines.iter().all(|line| ["timestamp", "level", "message"].iter().all(|field| line[field].is_string())));
    assert!(lines.iter().any(|line| line["message"] == "node 1 is ready" && line["level"] == "INFO"), "{lines:?}");
}
