//! Fetch sessions: requests that name only what has changed, and replies that hold only news.

use compat_tests::Client;
use compat_tests::batch::Batch;
use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::fetch_request::ForgottenTopic;
use kafka_protocol::messages::{FetchRequest, FetchResponse};

use super::{broker, new_topic};

struct Session {
    client: Client,
    topic: String,
    id: i32,
    epoch: i32,
}

impl Session {
    fn open(mut client: Client) -> Session {
        let topic = new_topic(&mut client, 3, &[]);
        let reply = client.call(FETCH, &fetch_request(&topic, &[(0, 0), (1, 0), (2, 0)]).with_session_epoch(0));
        assert_eq!(news(&reply), [(0, 0), (1, 0), (2, 0)]);
        assert_ne!(reply.session_id, 0);
        Session { client, topic, id: reply.session_id, epoch: 0 }
    }

    fn request(&mut self, changes: &[(i32, i64)]) -> FetchRequest {
        self.epoch += 1;
        let request = if changes.is_empty() { FetchRequest::default() } else { fetch_request(&self.topic, changes) };
        request.with_session_id(self.id).with_session_epoch(self.epoch)
    }

    fn fetch(
        &mut self,
        changes: &[(i32, i64)],
        adjust: impl FnOnce(FetchRequest) -> FetchRequest,
    ) -> Vec<(i32, usize)> {
        let request = adjust(self.request(changes));
        news(&self.client.call(FETCH, &request))
    }

    fn produce(&mut self, partition: i32) {
        self.client.produce(&self.topic, partition, &Batch::of_values(["x"]));
    }
}

/// The partitions in a reply, each with its count of records.
fn news(reply: &FetchResponse) -> Vec<(i32, usize)> {
    assert_eq!(error(reply.error_code), None);
    let partitions = reply.responses.iter().flat_map(|topic| &topic.partitions);
    let mut news: Vec<_> = partitions.map(|each| (each.partition_index, records(each).len())).collect();
    news.sort();
    news
}

#[test]
fn only_partitions_with_news_are_answered() {
    let broker = broker();
    let mut session = Session::open(broker.client());
    assert_eq!(session.fetch(&[], |same| same), []);
    session.produce(1);
    assert_eq!(session.fetch(&[], |same| same), [(1, 1)]);
    assert_eq!(session.fetch(&[(1, 1)], |same| same), []);

    let forgotten = ForgottenTopic::default().with_topic(text(&session.topic)).with_partitions(vec![2]);
    session.produce(2);
    assert_eq!(session.fetch(&[], |request| request.with_forgotten_topics_data(vec![forgotten])), []);
    assert_eq!(session.fetch(&[(2, 1)], |same| same), [(2, 0)]);
}

#[test]
fn a_request_that_lists_nothing_waits_on_the_sessions_partitions() {
    let broker = broker();
    let mut session = Session::open(broker.client());
    let request = session.request(&[]).with_min_bytes(1).with_max_wait_ms(TIMEOUT_MS);
    let pending = session.client.send(FETCH, &request);
    assert!(session.client.stays_silent_for(std::time::Duration::from_millis(200)));
    broker.client().produce(&session.topic, 2, &Batch::of_values(["x"]));
    assert_eq!(news(&session.client.receive(pending)), [(2, 1)]);
}

#[test]
fn a_full_reply_still_tells_of_new_watermarks_and_no_partition_starves() {
    let broker = broker();
    let mut session = Session::open(broker.client());
    (0..3).for_each(|partition| session.produce(partition));
    let one_batch = |request: FetchRequest| request.with_max_bytes(1);
    assert_eq!(session.fetch(&[], one_batch), [(0, 1), (1, 0), (2, 0)]);
    assert_eq!(session.fetch(&[], one_batch), [(1, 1)]);
    assert_eq!(session.fetch(&[], one_batch), [(2, 1)]);
}

#[test]
fn a_wrong_epoch_and_a_closed_session_are_refused() {
    let broker = broker();
    let mut session = Session::open(broker.client());
    let next = session.request(&[]);
    let mut ask = |epoch| {
        let reply = session.client.call(FETCH, &next.clone().with_session_epoch(epoch));
        (error(reply.error_code), reply.session_id)
    };
    assert_eq!(ask(2), (Some(InvalidFetchSessionEpoch), 0));
    assert_eq!(ask(1), (None, next.session_id));
    assert_eq!(ask(-1), (None, 0));
    assert_eq!(ask(2), (Some(FetchSessionIdNotFound), 0));
}
