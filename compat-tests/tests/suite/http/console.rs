//! The console in a real browser.

use compat_tests::batch::Batch;
use compat_tests::load::{Keys, Traffic};
use compat_tests::wait_until;
use serde_json::json;

use super::browser::Browser;
use super::*;

#[test]
fn the_console_follows_a_split_and_shows_hostile_keys_and_names_as_text() {
    let (mut broker, mut page) = (options().start(), Browser::start());
    let home = format!("http://{}/", Site::of(&broker).address);
    let mut client = broker.client().with_client_id("<img src=x onerror=alert(2)>\u{202e}\x07");
    let settings = [
        ("partitioning.mode", "dynamic"),
        ("scheduler.check.interval", "200ms"),
        ("split.policy.min.partition.lifetime", "0s"),
        ("split.policy.max.write.rate", "100"),
    ];
    client.create_topic(TOPIC, 1, &settings);
    client.produce(TOPIC, 0, &Batch::of_keys([SCRIPT, "0", "1"]));
    let group = format!("{SCRIPT}&#\u{202e}");
    client.coordinator(&group);
    client.commit(&group, TOPIC, 0, 1);

    page.call("Page.navigate", json!({"url": home}));
    page.click("main a", TOPIC);
    page.await_texts(".range", |ranges| ranges.len() == 1);
    page.await_text(".notice code", r"<img src=x onerror=alert(2)>\u{202e}\u{7}");
    page.evaluate("document.querySelector('.range').focus(); window.focused = document.activeElement; 0");

    let traffic = Traffic::start(broker.address(), TOPIC, Keys::even("0"), 20.0);
    broker.split(TOPIC, SCRIPT);
    page.await_texts(".range code", |starts| starts == [SCRIPT]);
    page.await_texts(".lineage a", |partitions| partitions.len() == 2);
    assert_eq!(page.evaluate("window.focused === document.activeElement"), true, "the page is updated in place");
    traffic.pause();

    wait_until("the scheduler's word on the hot key, and its colour", || {
        client.produce(TOPIC, 0, &Batch::of_keys([SCRIPT; 300]));
        page.evaluate(
            "!!document.querySelector('.heat-8:not(.calm) code') && document.querySelector('.decisions')?.textContent",
        )
        .as_str()
        .is_some_and(|reasons| reasons.contains(&format!("the key \"{SCRIPT}\"")))
    });
    page.click(".range", SCRIPT);
    page.await_text(".chosen", &format!("{SCRIPT} to "));
    page.screenshot("topic");

    page.click("header a", "Groups");
    page.await_text("main td", "more records of events p0, before it gets p1");
    page.screenshot("groups");
    page.click("main a", &format!(r"{SCRIPT}&#\u{{202e}}"));
    page.await_text("main td", "withheld until p0 is at");
    page.screenshot("group");
    page.click("header a", "Nodes");
    page.await_text("main td", "serving controller");
    page.screenshot("nodes");

    assert_eq!(page.evaluate("document.querySelectorAll('body script, main img').length"), 0);
    for event in &page.events {
        let (method, params) = (event["method"].as_str().unwrap_or_default(), &event["params"]);
        // A breach of the Content-Security-Policy is logged. So is a busy broker's 503, under another source.
        assert!(method != "Runtime.exceptionThrown" && params["entry"]["source"] != "security", "{event}");
        assert!(params["request"]["url"].as_str().is_none_or(|url| url.starts_with(&home)), "{event}");
    }
    drop(traffic);
    broker.stop();
    page.await_text(".notice", "The broker does not answer.");
}
