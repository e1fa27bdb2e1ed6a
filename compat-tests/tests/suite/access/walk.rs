//! Holds a request against its rule, and keeps count of the requests that the broker has and no rule has covered.
//!
//! Each is sent before login; by a user without ACLs, also to a broker that has nothing; by users who lack just one of
//! its rights, and have every other on that resource; and last by a user with exactly its rights.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;

use compat_tests::{Broker, Client, wait_for};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest};
use kafka_protocol::protocol::Request;
use serde_json::{Value, json};

use super::Op::*;
use super::*;

const LACKING: [&str; 3] = ["lacks-0", "lacks-1", "lacks-2"];

pub struct Rule {
    needs: Vec<Right>,
    shows: Option<&'static str>,
    versions: RangeInclusive<i16>,
    has_error_from: i16,
    ends_in: Option<ResponseError>,
}

/// In the order in which the broker checks them.
pub fn needs(rights: &[Right]) -> Rule {
    Rule { needs: rights.to_vec(), shows: None, versions: 0..=i16::MAX, has_error_from: 0, ends_in: None }
}

impl Rule {
    /// What the reply has if, and only if, the sender has the rights.
    pub fn shows(self, text: &'static str) -> Rule {
        Rule { shows: Some(text), ..self }
    }

    /// The same for a list, which leaves things out and has no error.
    pub fn lists(self, text: &'static str) -> Rule {
        self.shows(text).has_error_from(i16::MAX)
    }

    pub fn has_error_from(self, version: i16) -> Rule {
        Rule { has_error_from: version, ..self }
    }

    pub fn at(self, versions: RangeInclusive<i16>) -> Rule {
        Rule { versions, ..self }
    }

    /// For a request that has nothing to do on one node, once it is allowed.
    pub fn ends_in(self, error: ResponseError) -> Rule {
        Rule { ends_in: Some(error), ..self }
    }
}

pub struct Walk {
    pub broker: Broker,
    /// A super user's.
    pub admin: Client,
    /// Names and versions.
    uncovered: BTreeSet<(String, i16)>,
    advertised: Vec<api_versions_response::ApiVersion>,
    nobody: [Client; 2],
    lacking: [Client; 3],
    exact: Client,
    _empty: Broker,
}

/// The errors anywhere in a reply, as it prints.
fn errors(reply: &str) -> Vec<ResponseError> {
    // CreateTopics also says whether it may show the settings.
    let reply = reply.replace("config_error_code", "");
    let after = reply.split("error_code: ").skip(1).chain(reply.split("\"code\":").skip(1));
    let codes = after.map(|rest| rest.split([',', ' ', '}']).next().unwrap().parse().unwrap());
    codes.collect::<BTreeSet<i16>>().into_iter().filter_map(error).collect()
}

fn denial((_, resource): Right) -> ResponseError {
    match resource {
        On::Topic(_) => TopicAuthorizationFailed,
        On::Group(_) => GroupAuthorizationFailed,
        On::Cluster => ClusterAuthorizationFailed,
        On::Transaction(_) => TransactionalIdAuthorizationFailed,
    }
}

fn all_that_do_not_imply((needed, resource): Right) -> impl Iterator<Item = Right> {
    let implies = move |other| {
        other == needed
            || matches!((other, needed), (Read | Write | Delete | Alter, Describe) | (AlterConfigs, DescribeConfigs))
    };
    let all =
        [Read, Write, Create, Delete, Alter, Describe, ClusterAction, DescribeConfigs, AlterConfigs, IdempotentWrite];
    all.into_iter().filter(move |other| !implies(*other)).map(move |other| (other, resource))
}

fn name_of(key: i16) -> String {
    ApiKey::try_from(key).map_or_else(|()| format!("API key {key}"), |api| format!("{api:?}"))
}

impl Walk {
    pub fn start() -> Walk {
        let (broker, empty) = (options().start(), options().start());
        let mut client = broker.client();
        let mut advertised = client.call(0, &ApiVersionsRequest::default()).api_keys;
        // Produce is advertised from 0, and served from 3.
        advertised.iter_mut().filter(|api| api.api_key == 0).for_each(|api| api.min_version = 3);
        let versions =
            advertised.iter().flat_map(|api| (api.min_version..=api.max_version).map(|v| (name_of(api.api_key), v)));
        // The decoder of the admin request names all its variants when it is given another.
        let refusal = admin(&mut client, json!("?"))["Err"]["message"].as_str().unwrap().to_owned();
        let variants = refusal.split_once("expected one of").unwrap().1.split('`').skip(1).step_by(2);
        let uncovered = versions.chain(variants.map(|name| (name.to_owned(), 0))).collect();
        let (nobody, exact) = ([user(&broker, "nobody"), user(&empty, "nobody")], user(&broker, "exact"));
        let lacking = LACKING.map(|name| user(&broker, name));
        Walk { broker, admin: client, uncovered, advertised, nobody, lacking, exact, _empty: empty }
    }

    /// `request` prepares the broker for one success at a version.
    pub fn kafka<R: Request<Response: Debug>>(&mut self, rule: Rule, mut request: impl FnMut(&mut Walk, i16) -> R) {
        let api = self.advertised.iter().find(|api| api.api_key == R::KEY).expect("the request is advertised").clone();
        self.hand_out(&rule);
        for version in (api.min_version..=api.max_version).filter(|version| rule.versions.contains(version)) {
            let request = request(self, version);
            self.check(&rule, name_of(R::KEY), version, |client| {
                Ok(format!("{:?}", client.try_call(version, &request)?))
            });
        }
    }

    pub fn private(&mut self, rule: Rule, request: Value) {
        let name = request.as_str().unwrap_or_else(|| request.as_object().unwrap().keys().next().unwrap());
        self.hand_out(&rule);
        self.check(&rule, name.to_owned(), 0, |client| Ok(try_admin(client, &request)?.to_string()));
    }

    pub fn finish(self) {
        assert_eq!(self.uncovered, BTreeSet::new(), "these requests need a rule");
    }

    fn hand_out(&mut self, rule: &Rule) {
        let mut acls: Vec<_> = rule.needs.iter().map(|right| acl("exact", *right)).collect();
        for (missing, needed) in rule.needs.iter().enumerate() {
            let others = rule.needs.iter().enumerate().filter(|(at, _)| *at != missing).map(|(_, right)| *right);
            acls.extend(others.chain(all_that_do_not_imply(*needed)).map(|right| acl(LACKING[missing], right)));
        }
        delete(&mut self.admin, any_acl());
        create(&mut self.admin, acls);
    }

    fn check(&mut self, rule: &Rule, name: String, version: i16, send: impl Fn(&mut Client) -> io::Result<String>) {
        let what = format!("{name} v{version}");
        match send(&mut Client::connect(&self.broker.listener("SASL_PLAINTEXT"))) {
            Ok(_) if ["ApiVersions", "SaslHandshake"].contains(&name.as_str()) => {}
            Ok(reply) => {
                assert!(name == "SaslAuthenticate" && !errors(&reply).is_empty(), "{what} before login: {reply}")
            }
            Err(error) => {
                assert!(
                    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset),
                    "{what}: {error}"
                )
            }
        }
        let without_any = self.nobody.iter_mut().zip(rule.needs.first().into_iter().cycle());
        for (client, missing) in without_any.chain(self.lacking.iter_mut().zip(&rule.needs)) {
            let reply = send(client).unwrap();
            // As in Kafka, whether an id is a topic's is no secret. No one can guess one.
            let found =
                errors(&reply).into_iter().map(|error| if error == UnknownTopicId { denial(*missing) } else { error });
            let expected = (version >= rule.has_error_from).then_some(denial(*missing));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(expected), "{what} without {missing:?}: {reply}");
            assert!(rule.shows.is_none_or(|text| !reply.contains(text)), "{what} leaks without {missing:?}: {reply}");
        }
        let reply = wait_for(&what, || {
            let reply = send(&mut self.exact).unwrap();
            let is_early = |error: &ResponseError| matches!(error, ConcurrentTransactions | CoordinatorLoadInProgress);
            if errors(&reply).iter().any(is_early) { Err(reply) } else { Ok(reply) }
        });
        assert_eq!(errors(&reply), Vec::from_iter(rule.ends_in), "{what} with {:?}: {reply}", rule.needs);
        assert!(rule.shows.is_none_or(|text| reply.contains(text)), "{what} does not show {:?}: {reply}", rule.shows);
        self.uncovered.remove(&(name, version));
    }
}
