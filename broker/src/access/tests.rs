use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError;

use super::acl::Operation::*;
use super::acl::Permission::{Allow, Deny};
use super::acl::*;
use super::change::{MAX_ACLS, MAX_AT_ONCE, MAX_QUOTAS};
use super::quota::{Name, Traffic, applicable};
use super::subject::Acls;
use super::throttle::{BURST, Buckets, MAX_BUCKETS, MAX_PAUSE};
use super::{Change, Meter, QuotaEntity, Subject, apply};
use crate::cluster::catalog::Catalog;

/// Alice's, on a topic. A name that ends in `+` is a prefix.
fn acl(permission: Permission, operation: Operation, name: &str) -> Acl {
    Acl {
        resource_type: ResourceType::Topic,
        pattern_type: if name.ends_with('+') { PatternType::Prefixed } else { PatternType::Literal },
        resource_name: name.trim_end_matches('+').to_owned(),
        principal: "User:alice".to_owned(),
        host: WILDCARD.to_owned(),
        operation,
        permission,
    }
}

fn set(acls: impl IntoIterator<Item = Acl>) -> Acls {
    acls.into_iter().map(|acl| (acl, ())).collect()
}

fn alice(may_use_unnamed: bool) -> Subject {
    Subject { principal: "User:alice".to_owned(), host: [10, 0, 0, 1].into(), may_use_unnamed }
}

#[test]
fn only_what_allows_implies_and_a_denial_wins() {
    let acls =
        set([acl(Allow, Read, "a+"), acl(Deny, Read, "ab"), acl(Allow, AlterConfigs, "*"), acl(Deny, All, "ac+")]);
    let allowed = |name| {
        let topic = Resource::Topic(name);
        Vec::from_iter(topic.operations().iter().copied().filter(|each| alice(false).may(&acls, *each, topic)))
    };
    assert_eq!(allowed("a"), [Read, Describe, DescribeConfigs, AlterConfigs]);
    assert_eq!(allowed("ab"), [Describe, DescribeConfigs, AlterConfigs]);
    assert_eq!(allowed("acd"), []);
    assert_eq!(allowed("b"), [DescribeConfigs, AlterConfigs]);
    assert!(!alice(false).may(&acls, Read, Resource::Group("a")));
    assert!(alice(true).may(&acls, Read, Resource::Group("a")) && !alice(true).may(&acls, Read, Resource::Topic("b")));
}

#[test]
fn the_lookup_agrees_with_a_look_at_every_acl() {
    let mut verdicts = [0; 2];
    for seed in 0..200 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let name = |random: &mut fastrand::Rng, shortest: usize| -> String {
            (0..random.usize(shortest..4)).map(|_| random.choice(['a', 'é', 'è', '\0', '*']).unwrap()).collect()
        };
        let acls = set((0..random.usize(..60)).map(|_| Acl {
            resource_type: random.choice([ResourceType::Topic, ResourceType::Group]).unwrap(),
            pattern_type: random.choice([PatternType::Literal, PatternType::Prefixed]).unwrap(),
            resource_name: name(random, 1),
            principal: random.choice(["User:alice", "User:alic", "User:alice2", "User:*"]).unwrap().to_owned(),
            host: random.choice(["*", "10.0.0.1", "10.0.0.2"]).unwrap().to_owned(),
            operation: random.choice([All, Read, Describe]).unwrap(),
            permission: random.choice([Allow, Allow, Deny]).unwrap(),
        }));
        for _ in 0..100 {
            let (subject, name, operation) =
                (alice(random.bool()), name(random, 0), random.choice([Read, Describe]).unwrap());
            let resource = random.choice([Resource::Topic(&name), Resource::Group(&name)]).unwrap();
            let named: Vec<_> =
                acls.keys().filter(|acl| acl.resource_type == resource.parts().0 && acl.covers_name(&name)).collect();
            let says = |permission| {
                named.iter().any(|acl| {
                    ["User:alice", "User:*"].contains(&acl.principal.as_str())
                        && acl.host != "10.0.0.2"
                        && acl.covers_operation(operation)
                        && acl.permission == permission
                })
            };
            let expected = if named.is_empty() { subject.may_use_unnamed } else { says(Allow) && !says(Deny) };
            assert_eq!(subject.may(&acls, operation, resource), expected, "seed {seed}: {operation:?} {resource:?}");
            verdicts[usize::from(expected)] += 1;
        }
    }
    assert!(verdicts.iter().all(|count| *count > 2000), "{verdicts:?}");
}

#[test]
fn a_host_is_an_address_or_a_network() {
    let from = |host: &str| Acl { host: host.to_owned(), ..acl(Allow, Read, "t") }.checked();
    let covers = |host, client: &str| from(host).unwrap().covers_host(client.parse::<IpAddr>().unwrap());
    assert!(
        covers("0:0:0:0:0:0:0:1", "::1") && covers("10.0.0.1", "::ffff:10.0.0.1") && !covers("10.0.0.1", "10.0.0.2")
    );
    assert!(covers("10.1.0.0/16", "10.1.255.3") && !covers("10.1.0.0/16", "10.2.0.0"));
    assert!(covers("::/0", "2001:db8::1") && covers("0.0.0.0/0", "9.9.9.9") && !covers("::/0", "9.9.9.9"));
    assert!(covers("2001:db8::/32", "2001:db8:1::1") && !covers("2001:db8::/32", "2001:db9::1"));
    for host in ["", "example.org", "10.0.0.0/33", "10.0.0.0/", "10.0.0.0/-1", "::/129"] {
        assert!(from(host).unwrap_err().message.contains("IP address"), "{host}");
    }
}

#[test]
fn some_topic_may_be_written_unless_denials_cover_all_that_is_allowed() {
    let may = |acls: &[(Permission, &str)]| {
        alice(false).may_write_some_topic(&set(acls.iter().map(|(permission, name)| acl(*permission, Write, name))))
    };
    assert!(may(&[(Allow, "a")]) && may(&[(Allow, "a+"), (Deny, "a")]) && may(&[(Allow, "*"), (Deny, "a+")]));
    assert!(!may(&[]) && !may(&[(Allow, "ab+"), (Deny, "a+")]) && !may(&[(Allow, "a"), (Deny, "*")]));
    assert!(!alice(false).may_write_some_topic(&set([acl(Allow, Read, "a")])));
}

#[test]
fn acls_and_quotas_are_bounded() {
    let mut catalog = Catalog::default();
    let is_limit = |error: crate::error::ApiError, limit: usize| {
        error.is(ResponseError::PolicyViolation) && error.message.contains(&limit.to_string())
    };
    let acls = (0..=MAX_ACLS).chain([0]).map(|number| acl(Allow, Read, &format!("{number:06}"))).collect();
    let mut outcomes = apply(&mut catalog, Change::CreateAcls(acls)).unwrap();
    assert!(outcomes.pop().unwrap().is_ok() && is_limit(outcomes.pop().unwrap().unwrap_err(), MAX_ACLS));
    let all = Filter::new([ANY; 4], [None; 3]).unwrap();
    assert!(is_limit(apply(&mut catalog, Change::DeleteAcls(vec![all])).unwrap_err(), MAX_AT_ONCE));
    assert_eq!(catalog.acls.len(), MAX_ACLS);

    let edit = |number: usize| {
        (QuotaEntity { user: Some(Name::Exact(number.to_string())), client_id: None }, vec![(Traffic::Fetch, Some(1))])
    };
    let mut outcomes =
        apply(&mut catalog, Change::AlterQuotas((0..=MAX_QUOTAS).chain([0]).map(edit).collect())).unwrap();
    assert!(outcomes.pop().unwrap().is_ok() && is_limit(outcomes.pop().unwrap().unwrap_err(), MAX_QUOTAS));
    assert_eq!(catalog.quotas.len(), MAX_QUOTAS);
}

#[test]
fn quotas_apply_in_kafkas_order() {
    let (user, client, default) = (Some(Name::Exact("u".into())), Some(Name::Exact("c".into())), Some(Name::Default));
    let order = [
        (&user, &client),
        (&user, &default),
        (&user, &None),
        (&default, &client),
        (&default, &default),
        (&default, &None),
        (&None, &client),
        (&None, &default),
    ];
    let order = order.map(|(user, client_id)| QuotaEntity { user: user.clone(), client_id: client_id.clone() });
    let mut quotas = BTreeMap::from_iter(order.iter().map(|entity| (entity.clone(), [(Traffic::Produce, 1)].into())));
    assert_eq!(applicable(&quotas, Traffic::Produce, "other", "other"), Some((&order[4], 1)));
    for entity in &order {
        assert_eq!(applicable(&quotas, Traffic::Produce, "u", "c"), Some((entity, 1)));
        quotas.insert(entity.clone(), [(Traffic::Fetch, 1)].into());
    }
    assert_eq!(applicable(&quotas, Traffic::Produce, "u", "c"), None);
}

const EACH_USER: &QuotaEntity = &QuotaEntity { user: Some(Name::Default), client_id: None };

fn meter<'a>(user: &'a str, client_id: &'a str, rate: u64) -> Meter<'a> {
    Meter { traffic: Traffic::Produce, entity: EACH_USER, user, client_id, rate }
}

#[test]
fn a_client_that_waits_as_told_gets_its_rate_and_one_burst() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut buckets, start, rate) = (Buckets::default(), Instant::now(), random.u64(1000..1_000_000));
        let (mut now, mut sent) = (start, 0);
        for _ in 0..500 {
            let bytes = random.usize(..rate as usize);
            now += buckets.charge(now, &meter("u", "c", rate), bytes);
            assert_eq!(buckets.charge(now, &meter("u", "c", rate), 0), Duration::ZERO, "seed {seed}");
            sent += bytes;
        }
        let due = sent as f64 / rate as f64 - BURST.as_secs_f64();
        assert!(((now - start).as_secs_f64() - due).abs() < 0.01, "seed {seed}");
    }
}

#[test]
fn a_users_clients_share_its_bucket_and_pauses_and_buckets_are_bounded() {
    let (mut buckets, now) = (Buckets::default(), Instant::now());
    assert_eq!(buckets.charge(now, &meter("u", "a", 100), 1000), Duration::ZERO);
    assert_eq!(buckets.charge(now, &meter("v", "a", 100), 1000), Duration::ZERO);
    assert_eq!(buckets.charge(now, &meter("u", "b", 100), 200), Duration::from_secs(2));
    assert_eq!(buckets.charge(now, &meter("u", "b", 1000), 0), Duration::ZERO);
    assert_eq!(buckets.charge(now, &meter("u", "b", 1), usize::MAX), MAX_PAUSE);
    let pauses = (0..MAX_BUCKETS + 100).map(|user| buckets.charge(now, &meter(&user.to_string(), "", 100), 100));
    assert!(pauses.max() > Some(Duration::ZERO));
    assert_eq!(buckets.count(), MAX_BUCKETS + 1);
    buckets.charge(now + BURST + MAX_PAUSE, &meter("u", "a", 100), 1);
    assert_eq!(buckets.count(), 1);
}
